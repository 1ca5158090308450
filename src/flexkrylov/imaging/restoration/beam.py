"""The restoring beam: a result at the resolution that the data have, and not at that of the grid.

Radio astronomers have always given theirs so, and Magain, Courbin and Sohy (ApJ 494, 1998) show
that a sampled image must be.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.vectors import at_least
from ...operators.blur import Blur
from ...psfs.kernel import FWHM_PER_SIGMA, gaussian_line


def under_beam(image: Array, fwhm: Sequence[float], boundary: str) -> Array:
    """Return `image` under a Gaussian. What passes an edge comes back in, so the light is kept."""
    if not any(fwhm):
        return image
    lines = (
        gaussian_line(width / FWHM_PER_SIGMA, n) for width, n in zip(fwhm, image.shape, strict=True)
    )
    beam = functools.reduce(np.multiply.outer, lines)
    blur = Blur(beam, image.shape, "periodic" if boundary == "periodic" else "reflective")
    # The FFT's rounding must not take it below its bound.
    return at_least(blur @ image, float(arrays.namespace(image).min(image)))
