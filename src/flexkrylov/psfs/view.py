"""The image in which a PSF is looked for. It may be larger than the memory."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from ..backend.arrays import Array

Box = tuple[slice, ...]


class View(NamedTuple):
    """One grey image or volume."""

    shape: tuple[int, ...]
    #: Returns a part of it in float32, on the device that should do the work, with NaN for holes.
    read: Callable[[Box], Array]
