"""How far each pixel can be trusted. Both algorithms take this, and measure nothing themselves."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ...backend.arrays import Array


@dataclass(frozen=True)
class NoiseModel:
    """The error of a pixel of value v has the variance sigma² + gain (v − level).

    Where an inexact PSF meets detail d, (psf_error d)² is added. A pixel at `saturation` or above
    is only a lower bound. All figures are in the units of the pixels.
    """

    #: The standard deviation of a typical pixel, as given or as found.
    nominal: float
    #: The same as found, even if it was given.
    measured: float
    #: The error of a pixel at `level`: the noise, and the part of the PSF's error that is even.
    sigma: float
    gain: float
    level: float
    saturation: float
    #: What the PSF leaves unexplained, as a share of the contrast; and what is allowed for.
    misfit: float = 0.0
    psf_error: float = 0.0
    #: The power of the noise where the PSF passes it, over that at the highest frequencies.
    coloring: float = 1.0
    #: Beside clipped pixels, compression may have lowered a clipped one to this.
    rough_white: float = math.inf

    def relative_variance(self, value: Array) -> Array:
        """Return the variance of the noise at `value`, over sigma²."""
        return 1 + self.gain / self.sigma / self.sigma * (value - self.level)
