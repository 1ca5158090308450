"""The restoring beam: a result at the resolution that the data have, and not at that of the grid.

Radio astronomers have always given theirs so, and Magain, Courbin and Sohy (ApJ 494, 1998) show
that a sampled image must be.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.vectors import at_least
from ...operators.blur import Blur
from ...psfs.kernel import FWHM_PER_SIGMA


def under_beam(image: Array, fwhm: Sequence[float], boundary: str) -> Array:
    """Return `image` under a Gaussian. What passes an edge comes back in, so the light is kept."""
    if not any(fwhm):
        return image
    lines = (
        _gaussian(width / FWHM_PER_SIGMA, n) for width, n in zip(fwhm, image.shape, strict=True)
    )
    beam = functools.reduce(np.multiply.outer, lines)
    blur = Blur(beam, image.shape, "periodic" if boundary == "periodic" else "reflective")
    # The FFT's rounding must not take it below its bound.
    return at_least(blur @ image, float(arrays.namespace(image).min(image)))


def _gaussian(sigma: float, length: int) -> np.ndarray:
    """Return a sampled Gaussian. One under a pixel is widened, until it has the variance σ²."""
    reach = min(math.ceil(4.5 * sigma), length - 1)
    if not reach:
        return np.ones(1)
    squares = np.arange(-reach, reach + 1) ** 2
    # Each row is a candidate. Their variances rise from 0.
    widths = np.linspace(0.15, max(1.2 * sigma, 0.5), 200)
    rows = np.exp(-squares / widths[:, None] ** 2 / 2)
    width = np.interp(sigma**2, rows @ squares / rows.sum(axis=1), widths)
    line = np.exp(-squares / width**2 / 2)
    return np.asarray(line / line.sum())
