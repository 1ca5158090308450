"""The numbers of the variance V, which says how far each pixel is trusted."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.compiler.fusion import fused

#: No map of errors makes a pixel more than this many times as exact as a typical one.
MOST_EXACT = 15


@dataclass(frozen=True)
class NoiseModel:
    """V = base + gain l + (flat_error l)² + (psf_error d)², in the units of the pixels.

    l is the light above the level `unlit`, and d the local detail.
    """

    #: The standard deviation of a typical pixel, as given or as found.
    nominal: float
    #: The same as found, even if it was given.
    measured: float
    #: The level of the darkest blocks of pixels; and that without the noise which lowers it.
    dark: float
    unlit: float
    base: float
    gain: float
    #: ε₁, the relative error that a flat field or resampling leaves.
    flat_error: float
    #: ε₂, the error of the PSF as a share of the detail.
    psf_error: float = 0.0
    #: A pixel at `white` or above is only a lower bound, and one within `soft` below it partly so.
    white: float = math.inf
    soft: float = 0.0
    #: The typical value of a map of errors, or 0. See `relative_variance`.
    stated: float = 0.0
    #: The variance that smoothed noise has beyond all this, at the frequencies that the PSF passes.
    unseen: float = 0.0

    @property
    def is_understated(self) -> bool:
        """Whether a noise was given that is clearly less than the image's own."""
        return self.measured > 1.3 * self.nominal

    def as_measured(self, level: float) -> NoiseModel:
        """Return the model with the noise that was found at `level`, whatever was given."""
        factor = 1 / self.variance(level, self.measured)
        base, gain, flat_error = (
            factor * self.base,
            factor * self.gain,
            factor**0.5 * self.flat_error,
        )
        return replace(self, nominal=self.measured, base=base, gain=gain, flat_error=flat_error)

    def variance(self, value: Array, unit: float = 1.0) -> Array:
        """Return the variance of the noise at `value`, over `unit` squared."""
        light = (value - self.unlit) / unit
        above = (light + abs(light)) / 2
        return self.base / unit / unit + self.gain / unit * above + (self.flat_error * above) ** 2

    def clipped(self, value: Array) -> Array:
        """Return how surely `value` has been clipped, from 0 to 1."""
        return ramp(value, self.white, self.soft)


@fused
def ramp(m: Any, x: Array, end: float, width: float) -> Array:
    """Return a share that rises from 0 to 1 over this `width` below `end`."""
    return m.minimum(m.maximum((x - end) / width + 1, 0.0), 1.0)


def relative_variance(errors: Array, stated: float) -> Array:
    """Return what a map of `errors`, typically `stated`, multiplies the noise's variance by.

    No pixel is exact, so an error of 0 states nothing, and counts as the typical one.
    """
    xp = arrays.namespace(errors)
    ratio = xp.where(errors > 0, errors / stated, xp.ones_like(errors))
    return ratio**2 * (1 - 1 / MOST_EXACT**2) + 1 / MOST_EXACT**2
