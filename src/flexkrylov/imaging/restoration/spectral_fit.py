"""The fit for one PSF, with the scene's spectrum as its coordinates.

There a product with A takes one FFT and not two, and AᵀA would be the diagonal |H|² if the image
covered the whole periodic scene, with equal weights. So the fit keeps the data that such an image
would have to have, and each solve corrects it.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.convolution import from_spectrum, to_spectrum
from ...backend.fft import pack, unpack
from ...backend.fusion import fused
from .annealing import Pass, Quality
from .fit import Fit
from .observation import Observation

#: The margins converge slowly, so a solve repeats this share of the last one's correction.
CORRECTION_MOMENTUM = 0.85


class SpectralFit(Fit):
    """Spectra are packed as real arrays, and scaled so that the inverse FFT needs no factor."""

    def __init__(self, observation: Observation, quality: Quality, method: str) -> None:
        super().__init__(observation, quality, method)
        o, xp = observation, arrays.namespace(observation.data)
        self._size = math.prod(o.grid)
        self._transfer = o.transfer(1.0)
        self._conjugate = xp.conj(self._transfer)
        self._power = pack(self._conjugate * self._transfer * (1 + 1j))
        # Most columns of a half spectrum stand for two frequencies.
        columns = np.arange(o.grid[-1] // 2 + 1).repeat(2)
        count = 1 + ((columns > 0) & (2 * columns < o.grid[-1]))
        self._count = arrays.to_like(count, o.data)
        self.metric = arrays.to_like(np.sqrt(count * self._size), o.data)
        spectrum = to_spectrum(o.extended(o.data), o.grid)
        #: The spectra, unscaled, of the last scene and of Aᵀ times the complete data.
        self._last, self._data = pack(spectrum), pack(spectrum * self._conjugate)
        #: What the last solve added to the data.
        self._correction: Array = None
        self._share = 0.0

    def predict(self, scene: Array | None, this: Pass) -> tuple[Array, Array]:
        before = self._last
        if scene is not None:
            self._last = pack(to_spectrum(scene, self.observation.grid))
        data, more = self._data, self._correction
        self._share = 0.0 if more is None or not this.momentum else CORRECTION_MOMENTUM
        found: tuple[Array, Array] = _predicted(
            self._last, before, data, data if more is None else more, self._power,
            this.momentum, self._share, this.damping, 1 / self._size,
        )  # fmt: skip
        return found

    def correct(self, guess: Array, step: Array | None, this: Pass) -> Array:
        if step is not None:
            more = self._data if self._correction is None else self._correction
            guess, self._data, self._correction = _corrected(
                guess, step, self._data, more, self._power, self._share, this.damping, self._size
            )
        return from_spectrum(unpack(guess), self.observation.grid, self.observation.grid)

    def blur(self, x: Array) -> Array:
        o = self.observation
        return from_spectrum(unpack(x), o.grid, o.shape, self._transfer)

    def adjoint(self, image: Array) -> Array:
        return _times(pack(to_spectrum(image, self.observation.grid, self._conjugate)), self._count)

    def invert(self, x: Array, damping: float) -> Array:
        return _inverted(x, self._power, self._count, damping)


@fused
def _predicted(
    _: Any, now: Array, before: Array, data: Array, correction: Array, power: Array,
    momentum: float, share: float, damping: float, scale: float,
) -> tuple[Array, Array]:  # fmt: skip
    anchor = now + momentum * (now - before)
    gap = (power * anchor - data - share * correction) / (power + damping) * scale
    return anchor * scale - gap, gap


@fused
def _corrected(
    _: Any, guess: Array, step: Array, data: Array, correction: Array, power: Array,
    share: float, damping: float, size: float,
) -> tuple[Array, Array, Array]:  # fmt: skip
    correction = share * correction + (power + damping) * step * size
    return guess + step, data + correction, correction


@fused
def _inverted(_: Any, x: Array, power: Array, count: Array, damping: float) -> Array:
    return x / ((power + damping) * count)


@fused
def _times(_: Any, x: Array, factor: Array) -> Array:
    return x * factor
