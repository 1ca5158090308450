"""What a PSF should leave of a scene at each frequency of a small, windowed patch."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array

#: The frequencies are sorted by the signal expected at them, into up to this many bands.
BANDS, MIN_BAND_SIZE = 12, 8
#: Rings are this many to an octave.
RINGS = 3
#: The lowest frequencies, in cycles a patch, hold the patch's slope and are left out.
LOWEST_FREQUENCY = 1.7
#: Contrast is measured where the PSF passes at least this share of the power.
MIN_PASSED = 0.02
#: Below this, the power that a PSF passes is rounding.
NOTHING = 1e-10


def frequencies(shape: tuple[int, ...]) -> list[np.ndarray]:
    """Return those of a half spectrum along each axis, in cycles a pixel."""
    return [*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1])]


def laplacian(shape: tuple[int, ...]) -> list[np.ndarray]:
    """Return |ω|² of the finite differences on a half spectrum, as a broadcastable term an axis."""
    return [2 - 2 * np.cos(2 * np.pi * f) for f in np.ix_(*frequencies(shape))]


def power_on(psf: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return |H|² on the half spectrum of `shape`, which may be smaller than the PSF."""
    return np.asarray(abs(np.fft.rfftn(_wrapped(psf, shape), shape, range(psf.ndim))) ** 2)


def _wrapped(psf: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return `psf` wrapped around along the axes on which it is longer than `shape`."""
    for axis, n in enumerate(shape):
        if psf.shape[axis] > n:
            psf = np.pad(psf, [(0, -k % n if i == axis else 0) for i, k in enumerate(psf.shape)])
            psf = psf.reshape(*psf.shape[:axis], -1, n, *psf.shape[axis + 1 :]).sum(axis)
    return psf


class Rings(NamedTuple):
    """The frequencies of a patch in rings, each of which is split by the nearest axis."""

    #: For each frequency and axis, the ring that it counts in, and its weight in the mean there.
    numbers: np.ndarray
    shares: np.ndarray
    #: How many frequencies count in each mean.
    sizes: np.ndarray
    #: Values of |ω|²; and a row for each, with what a scene's power there adds to the means.
    squares: np.ndarray
    responses: np.ndarray

    @classmethod
    def of(cls, shape: tuple[int, ...], passed: np.ndarray, weights: np.ndarray) -> Rings:
        """Return them, with `weights` for the frequencies. `passed` is all of the finer |H|²."""
        fine, terms = _finer(shape), _squares(shape)
        squares = terms.sum(axis=1, keepdims=True) + 1e-30
        numbers = np.round(RINGS * np.log2(squares) / 2)
        rings = (numbers == np.unique(numbers[weights > 0])) * weights[:, None]
        means = (rings[..., None] * (terms / squares)[:, None] ** 2).reshape(len(rings), -1)
        used = means.any(axis=0)
        means /= np.where(used, means.sum(axis=0), 1)
        by_axis, means = means.reshape(len(means), -1, len(shape)), means[:, used]
        places = (np.cumsum(used) - 1).reshape(-1, len(shape))
        # The transpose of `_windowed`, which under a separable window is a matrix on each axis.
        spread = means.T.reshape(-1, *shape[:-1], shape[-1] // 2 + 1)
        for n in shape:
            spread = np.tensordot(spread, _leakage(n)[: spread.shape[1]], (1, 0))
        radii, order, firsts = _radii(fine)
        responses = np.add.reduceat(
            (spread * passed).reshape(len(spread), passed.size).T[order], firsts
        )
        numbers = np.take_along_axis(places, by_axis.argmax(axis=1), axis=0)
        sizes = 1 / (means**2).sum(axis=0)
        return cls(numbers, by_axis.max(axis=1), sizes, radii[1:], responses[1:])

    def means(self, power: Array) -> Array:
        """Return the mean in each ring, for each row of flattened `power`."""
        xp = arrays.namespace(power)
        numbers, shares = (arrays.to_like(x[..., None], power) for x in (self.numbers, self.shares))
        rings = xp.arange(len(self.sizes), dtype=power.dtype, device=arrays.device(power))
        return power @ xp.sum(arrays.cast(numbers == rings, power.dtype) * shares, axis=1)


@dataclass(frozen=True, eq=False)
class Bands:
    """The frequencies of a patch in bands of equal size, from the fullest to the emptiest."""

    window: np.ndarray
    #: A row for each band: indices into the flattened half spectrum.
    members: np.ndarray
    #: The typical |ω|² of each band.
    squares: np.ndarray
    #: The power in each band of a scene with the spectrum 1 / |ω|², as photographs have, and of
    #: one with a flat spectrum, as stars have.
    sloped: np.ndarray
    flat: np.ndarray
    #: The inner product of a patch's power with this, less that of the noise, is its contrast².
    contrast: np.ndarray
    rings: Rings

    @classmethod
    def of(cls, psf: np.ndarray, shape: tuple[int, ...]) -> Bands:
        """Return the bands of patches of `shape`."""
        window = functools.reduce(np.multiply.outer, map(_window, shape))
        fine = _finer(shape)
        power = abs(np.fft.fftn(_wrapped(psf, fine), fine, range(psf.ndim))) ** 2
        roughness = sum(np.ix_(*(2 - 2 * np.cos(2 * np.pi * np.fft.fftfreq(n)) for n in fine)))
        flat = _windowed(power, shape)
        sloped = _windowed(power / np.where(roughness > 0, roughness, np.inf), shape)
        cycles = np.sqrt(sum(t * n**2 for t, n in zip(laplacian(shape), shape, strict=True)))
        usable = cycles.ravel() >= min(2 * np.pi * LOWEST_FREQUENCY, cycles.max())
        usable &= _distinct(shape)
        # Symmetry makes many frequencies tie, and rounding must not decide their order. A fixed
        # jitter of a part in a thousand does.
        jitter = 1 + 1e-3 * np.random.default_rng(0).random(usable.sum())
        order = np.flatnonzero(usable)[np.argsort(-np.maximum(sloped[usable], NOTHING) * jitter)]
        count = min(BANDS, max(len(order) // MIN_BAND_SIZE, 1))
        members = order[len(order) % count :].reshape(count, -1)
        passed = usable & (flat >= MIN_PASSED * min(1, 10 * flat[usable].max()))
        squares = np.ravel(sum(laplacian(shape)))
        weights = np.sqrt(squares) * passed
        weights /= weights @ sloped or 1.0
        rings = Rings.of(shape, power, usable * sloped)
        squares, sloped, flat = (np.median(x[members], 1) for x in (squares, sloped, flat))
        return cls(window, members, squares, sloped, flat, weights, rings)


def _distinct(shape: tuple[int, ...]) -> np.ndarray:
    """Return which entries of a flattened half spectrum are not the conjugate of an earlier one.

    Were those counted twice, the last axis would weigh less than the others.
    """
    places = np.indices((*shape[:-1], shape[-1] // 2 + 1)).reshape(len(shape), -1)
    own, conjugate = (np.ravel_multi_index(x, shape, mode="wrap") for x in (places, -places))
    return np.asarray((own <= conjugate) | (2 * places[-1] % shape[-1] > 0))


def _finer(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(2 * n if n > 1 else 1 for n in shape)


@functools.lru_cache
def _radii(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each |ω|² of a whole spectrum; its entries in that order; and where each begins."""
    axes = np.ix_(*(2 * np.pi * np.fft.fftfreq(n) for n in shape))
    squares = np.round(sum(x * x for x in axes), 9).ravel()
    order = np.argsort(squares, kind="stable")
    radii, firsts = np.unique(squares[order], return_index=True)
    return radii, order, firsts


def _squares(shape: tuple[int, ...]) -> np.ndarray:
    """Return a row for each frequency of a half spectrum: ω² along each axis."""
    places = np.meshgrid(*frequencies(shape), indexing="ij")
    return np.asarray((2 * np.pi * np.reshape(places, (len(shape), -1)).T) ** 2)


def _window(n: int) -> np.ndarray:
    """Return the window along an axis of a patch, with a norm of 1."""
    window = np.hanning(n + 2)[1:-1]
    return np.asarray(window / np.linalg.norm(window))


@functools.cache
def _leakage(n: int) -> np.ndarray:
    """Return a row for each frequency of a windowed axis: what it shows of each finer one."""
    (fine,) = _finer((n,))
    power = abs(np.fft.fft(_window(n), fine)) ** 2 / fine
    return np.asarray(power[np.subtract.outer(2 * np.arange(n), np.arange(fine)) % fine])


def _windowed(spectrum: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the half spectrum that a patch of `shape` shows of a whole, finer one; flattened."""
    for n in shape:
        spectrum = np.tensordot(spectrum, _leakage(n), (0, 1))
    return np.asarray(np.maximum(spectrum[..., : shape[-1] // 2 + 1].ravel(), 1e-30))
