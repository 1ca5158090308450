"""How well a PSF accounts for the power spectrum of a photograph.

A sharp scene's power falls as a power of the frequency, by a factor that depends on the direction,
and as a slight Gaussian, since no lens is perfect. The PSF multiplies that, and noise adds to it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...backend import arrays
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
        self._terms = np.transpose([-(radius**2), -np.log(radius), 1 + 0 * radius, *waves])
        self._noise_terms = np.transpose([-np.log(radius / band.highest), 1 + 0 * radius])
        self._slope_cost = band.slope_cost
        power = _mean_power(regions, np.outer(*hanns)).ravel()[self._used]
        self._logs = np.log(power + 1e-12)
        self._start = float(np.median(self._logs[radius >= np.quantile(radius, 0.8)]))
        self._tapers = [np.correlate(w, w, "full") / (w @ w) for w in hanns]
        #: The fit with no PSF, and a scene whose own σ is at most `softest`.
        self.plain = self.fit(IMPULSE, softest)

    def fit(self, psf: np.ndarray, softest: float) -> SpectrumFit:
        """Fit a scene whose own σ is at most `softest`, under `psf`."""
        passed, terms, count = np.log(self._passed(psf)), self._terms, self._terms.shape[1]
        theta = np.zeros(count + 2)
        low = terms[:, 1] >= np.quantile(terms[:, 1], 0.97)
        theta[1], theta[-1] = EXPONENT, self._start - 0.5
        theta[2] = np.mean((self._logs - passed - terms @ theta[:count])[low])
        prior = np.full(count + 2, 1e-4)
        prior[1], prior[count] = EXPONENT_COST, self._slope_cost
        for _ in range(ROUNDS):
            scene = passed + terms @ theta[:count]
            model = np.logaddexp(scene, self._noise_terms @ theta[count:])
            share, misses = np.exp(scene - model), self._logs - model
            slopes = np.column_stack(
                [terms * share[:, None], self._noise_terms * (1 - share[:, None])]
            )
            weighted = slopes.T * (self._weights / np.hypot(1, misses / ROBUST))
            matrix, pull = weighted @ slopes + np.diag(prior), weighted @ misses
            pull[1] += EXPONENT_COST * (EXPONENT - theta[1])
            pull[count] -= self._slope_cost * theta[count]
            step = np.linalg.solve(matrix, pull)
            if not 0 <= theta[0] + step[0] <= softest**2:
                step[0] = np.clip(theta[0] + step[0], 0, softest**2) - theta[0]
                step[1:] = np.linalg.solve(matrix[1:, 1:], pull[1:] - matrix[1:, 0] * step[0])
            theta += step / max(1, abs(step[1:]).max() / 2)
        misfit = 2 * ROBUST**2 * self._weights @ (np.hypot(1, misses / ROBUST) - 1)
        misfit += EXPONENT_COST * (theta[1] - EXPONENT) ** 2
        noise, signal = math.exp(theta[-1] / 2), float(self._weights @ (share > 0.5))
        return SpectrumFit(float(misfit), math.sqrt(max(theta[0], 0)), noise, signal, misses)

    def agreement(self, fit: SpectrumFit) -> float:
        """Return the correlation of what `plain` misses with what `fit` changes in that."""
        both = np.clip([self.plain.misses, self.plain.misses - fit.misses], -3 * ROBUST, 3 * ROBUST)
        covariance = np.cov(both, aweights=self._weights) + 1e-4 * np.eye(2)
        return float(covariance[0, 1] / math.sqrt(covariance[0, 0] * covariance[1, 1]))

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
        grid = [2 * n - 1 for n in psf.shape]
        lags = np.fft.irfft2(abs(np.fft.rfft2(psf, grid)) ** 2, grid)
        for axis, (taper, n) in enumerate(zip(self._tapers, self.shape, strict=True)):
            steps = np.fft.fftfreq(grid[axis], 1 / grid[axis]).round().astype(int)
            weights = np.where(abs(steps) < n, taper.take(steps + n - 1, mode="clip"), 0)
            folding = np.eye(n)[steps % n] * weights[:, None]
            lags = lags @ folding if axis else folding.T @ lags
        return np.asarray(np.maximum(np.fft.rfft2(lags).real.ravel()[self._used], 1e-9))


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
