"""How well a PSF accounts for the power spectrum of a photograph.

A sharp scene's power falls as a power of the frequency, by a factor that depends on the direction,
and as a slight Gaussian, since no lens is perfect. The PSF multiplies that, and noise adds to it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.compiler.fusion import fused
from ...backend.fft import fast_size
from .regions import Regions

#: The frequencies that are used begin at this many cycles a window.
LOWEST = 2.5
#: A window covers at most this share of a side: one alone would show mostly chance.
MAX_SHARE = 0.55
#: No more frequencies are used than this.
MAX_FREQUENCIES = 5000
#: The usual exponent of a scene's spectrum, and the cost of missing it by 1, in mean squares.
EXPONENT, EXPONENT_COST = 2.2, 0.02
#: Stripes give peaks: a logarithm that misses by more than this counts for less.
ROBUST = 1.0
ROUNDS = 8
IMPULSE = np.ones((1, 1))


class Band(NamedTuple):
    """The frequencies that are used, and the noise in them."""

    #: In radians a pixel.
    highest: float
    #: The cost of a noise whose power falls as 1 / frequency, in mean squares.
    slope_cost: float


#: Nearly all of them, with white noise; and those that compression leaves alone.
WHOLE, LOW = Band(2.8, 1e6), Band(1.2, 2e-3)


class SpectrumFit(NamedTuple):
    """The scene and the noise that best explain the spectrum under one PSF."""

    #: About the mean square by which the logarithm of the power is missed.
    misfit: float
    #: The σ of the scene's own Gaussian, in pixels; and that of the noise.
    softness: float
    noise: float
    #: The share of the frequencies at which the scene stands above the noise.
    signal: float
    #: What the logarithm of the power is above the model, at each frequency that is used.
    misses: np.ndarray


class Spectrum:
    """The mean power of overlapping windows of up to `side` pixels."""

    def __init__(self, regions: Regions, side: int, softest: float, band: Band = WHOLE) -> None:
        self.shape = rows, columns = tuple(
            min(side, int(MAX_SHARE * n)) for n in regions.pixels.shape[1:]
        )
        hanns = [np.hanning(n + 2)[1:-1] for n in self.shape]
        y, x = np.meshgrid(
            2 * np.pi * np.fft.fftfreq(rows), 2 * np.pi * np.fft.rfftfreq(columns), indexing="ij"
        )
        radii = np.hypot(y, x).ravel()
        used = np.flatnonzero(
            (radii > 2 * np.pi * LOWEST / min(self.shape)) & (radii < band.highest)
        )
        # Each ring counts the same, so the many high frequencies can be thinned out.
        chance = np.minimum(MAX_FREQUENCIES / radii[used] / np.sum(1 / radii[used]), 1)
        drawn = np.random.default_rng(0).random(len(used)) < chance
        self._used, weights = used[drawn], 1 / (radii[used] * chance)[drawn]
        self._weights = weights / weights.sum()
        radius, angle = radii[self._used], np.arctan2(y, x).ravel()[self._used]
        waves = [f(n * angle) for n in (2, 4, 8) for f in (np.cos, np.sin)]
        #: A row for each term of the scene's logarithm, and then the two of the noise's.
        scene = -(radius**2), -np.log(radius), 1 + 0 * radius, *waves
        self._terms = np.array([*scene, -np.log(radius / band.highest), 1 + 0 * radius])
        self._lowest = radius <= np.quantile(radius, 0.03)
        self._slope_cost = band.slope_cost
        power = _mean_power(regions, np.outer(*hanns)).ravel()[self._used]
        self._logs = np.log(power + 1e-12)
        self._start = float(np.median(self._logs[radius >= np.quantile(radius, 0.8)]))
        self._tapers = [np.correlate(w, w, "full") / (w @ w) for w in hanns]
        #: Along each axis, the frequencies that are used; and which of them each used one has.
        self._axes = [np.unique(f.ravel()[self._used], return_inverse=True) for f in (y, x)]
        self._transforms: dict[tuple[int, int], np.ndarray] = {}
        like = regions.pixels if arrays.is_cupy(regions.pixels) else np.empty(0)
        self._placed = partial(arrays.to_like, like=like, dtype=np.float64)
        self._data = _Data(*map(self._placed, (self._terms, self._logs, self._weights)))
        #: The fit with no PSF, and a scene whose own σ is at most `softest`.
        (self.plain,) = self.fits([IMPULSE], softest)

    def fits(self, psfs: Sequence[np.ndarray], softest: float) -> list[SpectrumFit]:
        """Fit a scene whose own σ is at most `softest` under each of `psfs`, by Gauss-Newton."""
        if not psfs:
            return []
        passed = np.log([self._passed(psf) for psf in psfs])
        theta = np.zeros((len(psfs), len(self._terms)))
        theta[:, 1], theta[:, -1] = EXPONENT, self._start - 0.5
        theta[:, 2] = (self._logs - EXPONENT * self._terms[1] - passed)[:, self._lowest].mean(
            axis=1
        )
        prior, passed = np.full(len(self._terms), 1e-4), self._placed(passed)
        prior[1], prior[-2] = EXPONENT_COST, self._slope_cost
        for _ in range(ROUNDS):
            matrix, pull, shares, misses = self._data.linearized(passed, self._placed(theta))
            matrix += np.diag(prior)
            pull[:, 1] += EXPONENT_COST * (EXPONENT - theta[:, 1])
            pull[:, -2] -= self._slope_cost * theta[:, -2]
            # The scene's variance stays within its bounds, and the others are solved for again.
            step = np.linalg.solve(matrix, pull[..., None])[..., 0]
            step[:, 0] = np.clip(theta[:, 0] + step[:, 0], 0, softest**2) - theta[:, 0]
            rest = pull[:, 1:] - matrix[:, 1:, 0] * step[:, :1]
            step[:, 1:] = np.linalg.solve(matrix[:, 1:, 1:], rest[..., None])[..., 0]
            theta += step / np.maximum(1, abs(step[:, 1:]).max(axis=1, keepdims=True) / 2)
        shares, misses = arrays.fetch(shares, misses)
        misfits = 2 * ROBUST**2 * (np.sqrt(1 + (misses / ROBUST) ** 2) - 1) @ self._weights
        misfits += EXPONENT_COST * (theta[:, 1] - EXPONENT) ** 2
        softness, noise = np.sqrt(np.maximum(theta[:, 0], 0)), np.exp(theta[:, -1] / 2)
        figures = np.transpose([misfits, softness, noise, (shares > 0.5) @ self._weights]).tolist()
        return [SpectrumFit._make([*some, row]) for some, row in zip(figures, misses, strict=True)]

    def agreement(self, fit: SpectrumFit) -> float:
        """Return the correlation of what `plain` misses with what `fit` changes in that."""
        both = np.clip([self.plain.misses, self.plain.misses - fit.misses], -3 * ROBUST, 3 * ROBUST)
        both -= (both @ self._weights)[:, None]
        covariance = both * self._weights @ both.T / (1 - self._weights @ self._weights)
        return float(covariance[0, 1] / math.sqrt(np.prod(covariance.diagonal() + 1e-4)))

    def ripple(self, shortest: float, longest: float) -> complex:
        """Return the streak, as x + iy, at whose zeros the spectrum dips the most."""
        rows, columns = self.shape
        misses = np.zeros((rows, columns // 2 + 1))
        misses.flat[self._used] = self.plain.misses * self._weights
        y, x = (np.fft.fftfreq(n, 1 / n) for n in self.shape)
        ends = x - 1j * y[:, None]
        allowed = (abs(ends) >= shortest) & (abs(ends) <= longest)
        return complex(ends.flat[np.where(allowed, np.fft.irfft2(misses, self.shape), 0).argmin()])

    def _passed(self, psf: np.ndarray) -> np.ndarray:
        """Return |H|² as the window shows it: that multiplies the autocorrelation by its own."""
        grid = [fast_size(2 * n - 1) for n in psf.shape]
        lags = np.fft.irfft2(abs(np.fft.rfft2(psf, grid)) ** 2, grid)
        down, across = (self._waves(axis, size) for axis, size in enumerate(grid))
        (_, rows), (_, columns) = self._axes
        return np.asarray(np.maximum((down @ (lags @ across.T)).real[rows, columns], 1e-9))

    def _waves(self, axis: int, size: int) -> np.ndarray:
        """Return the transform of so many tapered lags, at the frequencies that are used."""
        if (axis, size) not in self._transforms:
            taper, steps = self._tapers[axis], np.fft.fftfreq(size, 1 / size).round().astype(int)
            reach = len(taper) // 2
            weights = np.where(abs(steps) <= reach, taper.take(steps + reach, mode="clip"), 0)
            waves = np.exp(1j * np.outer(self._axes[axis][0], steps))
            self._transforms[axis, size] = weights * waves
        return self._transforms[axis, size]


class _Data:
    """The logarithms of the power with their weights, and the terms of their model, on a device."""

    def __init__(self, terms: Array, logs: Array, weights: Array) -> None:
        self._scene, self._noise, self._logs, self._weights = terms[:-2], terms[-2:], logs, weights
        #: The products of two terms: of the scene's, of one of each, and of the noise's.
        self._pairs = [
            (a[:, None] * b).reshape(-1, logs.size)
            for a, b in itertools.combinations_with_replacement((self._scene, self._noise), 2)
        ]

    def linearized(
        self, passed: Array, theta: Array
    ) -> tuple[np.ndarray, np.ndarray, Array, Array]:
        """Return the normal equations of each row of `theta`; the scene's shares; the misses."""
        xp, count, size = arrays.namespace(passed), theta.shape[0], len(self._scene)
        scene, noise = passed + theta[:, :size] @ self._scene, theta[:, size:] @ self._noise
        lesser = xp.exp(-abs(scene - noise))
        shares, misses, *factors = _factors(
            scene, noise, lesser, xp.log(1 + lesser), self._logs, self._weights
        )
        rows = *self._pairs, self._scene, self._noise
        sums = arrays.fetch(*(x @ row.T for x, row in zip(factors, rows, strict=True)))
        own, mixed = (x.reshape(count, size, -1) for x in sums[:2])
        matrix = np.block([[own, mixed], [mixed.mT, sums[2].reshape(count, 2, 2)]])
        return matrix, np.hstack(sums[3:]), shares, misses


@fused
def _factors(
    m: Any, scene: Array, noise: Array, lesser: Array, excess: Array, logs: Array, weights: Array
) -> tuple[Array, ...]:
    """Take the model as the larger of `scene` and `noise`, plus the `excess` log(1 + `lesser`)."""
    share = m.where(scene > noise, 1 + 0 * lesser, lesser) / (1 + lesser)
    misses = logs - m.maximum(scene, noise) - excess
    robust = weights / m.sqrt(1 + m.abs2(misses / ROBUST))
    a, b = robust * share, robust * (1 - share)
    return share, misses, a * share, a * (1 - share), b * (1 - share), a * misses, b * misses


def _mean_power(regions: Regions, window: np.ndarray) -> np.ndarray:
    pixels, xp = regions.pixels, arrays.namespace(regions.pixels)
    (rows, columns), weights = window.shape, arrays.to_like(window, pixels)
    tops, lefts = (
        np.linspace(0, n - s, math.ceil(3 * (n - s) / s) + 1).astype(int).tolist()
        for n, s in zip(pixels.shape[1:], window.shape, strict=True)
    )
    strips = xp.concat([pixels[:, i : i + rows, :] for i in tops], axis=0)
    patches = xp.concat([strips[:, :, j : j + columns] for j in lefts], axis=0)
    means = xp.sum(patches * weights, axis=(1, 2), keepdims=True) / float(window.sum())
    power = xp.abs(xp.fft.rfftn((patches - means) * weights, axes=(1, 2))) ** 2
    return np.asarray(arrays.to_host(xp.mean(power, axis=0)) / np.sum(window**2))
