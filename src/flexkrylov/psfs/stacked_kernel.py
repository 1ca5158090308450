"""A kernel that knows the stars or beads that it came from."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .kernel import Kernel


@dataclass(frozen=True, eq=False)
class StackedKernel(Kernel):
    """The kernel of a PSF that was stacked from `points`, whose rows are indices into the image."""

    points: np.ndarray = field(kw_only=True, repr=False)
