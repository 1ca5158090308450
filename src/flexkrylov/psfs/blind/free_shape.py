"""A PSF of any shape, from coarse to fine: by turns a cartoon, and the PSF that fits it."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ...backend.fft import fast_size
from .level import Level, resampling
from .regions import Regions

#: From one level to the coarser one the scale falls by this factor, until the largest PSF has this
#: side, or the regions together are as small as a square of this one.
STEP, COARSEST_PSF, COARSEST_IMAGE = 0.75, 7, 40
ROUNDS = 5
#: The cost of an edge starts here, and falls by this factor each round, down to the last value.
FIRST_COST, FALL, LAST_COST = 0.02, 1.12, 5e-4
#: It stays above this many times the variance of the noise.
NOISE_COST = 3.0
#: With less noise than this, so many more rounds use total variation with this weight.
CLEAN, FINE_ROUNDS, FINE_WEIGHT = 0.006, 2, 1.5e-4
#: The pixels by which the PSF may grow on each side in a round.
MARGIN = 3
FIT_STEPS = 40


class Strictness(NamedTuple):
    """What keeps noise out of the PSF."""

    #: As a share of the edges' energy.
    ridge: float
    #: Values below this share of the peak are dropped, and islands below this share of the light.
    cut: float
    island: float


COARSE, FINE = Strictness(0.01, 0.03, 0.01), Strictness(1e-3, 3e-3, 3e-3)


def free_shape(
    at_scale: Callable[[float], Regions], largest: tuple[int, ...], noise: float
) -> np.ndarray:
    """Return the PSF, centred on its light, with odd sides of at most `largest`."""
    side = math.sqrt(math.prod(at_scale(1).pixels.shape))
    count = min(
        math.ceil(math.log(min(COARSEST_PSF / max(largest), 1), STEP)),
        int(math.log(min(COARSEST_IMAGE / side, 1), STEP)),
    )
    psf, cost = np.ones((1, 1)), FIRST_COST
    for scale in (STEP ** np.arange(count, -1, -1)).tolist():
        limit = [max(math.ceil(n // 2 * scale), min(n // 2, MARGIN)) for n in largest]
        if psf.size > 1:
            down, across = (
                resampling(n, 2 * math.ceil(n / 2 / STEP) + 1, 1 / STEP) for n in psf.shape
            )
            psf = down @ psf @ across.T
        psf = framed(psf, limit)
        level = Level(at_scale(scale), max(psf.shape) + 8)
        for _ in range(ROUNDS):
            edges = level.cartoon(psf, max(cost, NOISE_COST * (noise * scale) ** 2))
            psf = framed(_fitted(*level.correlations(edges, psf.shape), psf, COARSE), limit)
            cost = max(cost / FALL, LAST_COST)
    for _ in range(FINE_ROUNDS * (noise < CLEAN)):
        edges = level.cartoon(psf, FINE_WEIGHT, soft=True)
        psf = framed(_fitted(*level.correlations(edges, psf.shape), psf, FINE), limit)
    return psf


def _fitted(G: np.ndarray, c: np.ndarray, psf: np.ndarray, strictness: Strictness) -> np.ndarray:
    """Minimise kᵀ (G + ridge) k − 2 cᵀ k over k ≥ 0, by accelerated projected steps from `psf`."""
    if not (energy := G.max()) > 0:
        return psf
    grid, (rows, columns) = [fast_size(n) for n in G.shape], psf.shape
    lags = np.pad(G, [(0, size - n) for size, n in zip(grid, G.shape, strict=True)])
    lags = np.roll(lags, (1 - rows, 1 - columns), (0, 1))
    spectrum = np.fft.rfft2(lags).real + strictness.ridge * energy
    step, ahead, found = 1 / abs(spectrum).max(), psf, psf
    # On so small an array, the transforms are quickest as products with matrices.
    down, up = _transforms(rows, grid[0], half=False)
    across, back = _transforms(columns, grid[1], half=True)
    gains, pull = step * spectrum, step * c
    for n in range(FIT_STEPS):
        product = (up @ (gains * (down @ (ahead @ across).view(complex)))).view(float) @ back
        found, before = np.maximum(ahead - product + pull, 0), found
        ahead = found + n / (n + 3) * (found - before)
    return _pruned(found, strictness.cut, strictness.island) if found.any() else psf


@functools.lru_cache
def _transforms(n: int, size: int, *, half: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the DFT of `n` numbers padded to `size`, and its inverse, for columns.

    Those of a `half` spectrum are for rows, in which real and imaginary parts alternate.
    """
    if not half:
        return np.fft.fft(np.eye(n), size, axis=0), np.fft.ifft(np.eye(size), axis=0)[:n].copy()
    parts = np.eye(2 * (size // 2 + 1)).view(complex)
    return np.fft.rfft(np.eye(n), size).view(float), np.fft.irfft(parts, size)[:, :n].copy()


def _pruned(psf: np.ndarray, cut: float, island: float) -> np.ndarray:
    """Return `psf` without its faintest values and its small islands."""
    psf = np.where(psf > cut * psf.max(), psf, 0)
    islands = scipy.ndimage.label(psf, np.ones((3, 3)))[0]
    masses = np.bincount(islands.ravel(), psf.ravel())
    return np.where(masses[islands] >= min(island * masses.sum(), masses.max()), psf, 0)


def framed(psf: np.ndarray, limit: list[int]) -> np.ndarray:
    """Return `psf` centred on its light with a sum of 1, and with room to grow up to `limit`."""
    for axis, most in enumerate(limit):
        light = psf.sum(axis=1 - axis)
        middle = round(np.average(range(len(light)), weights=light))
        half = min(int(abs(np.flatnonzero(light) - middle).max()) + MARGIN, most)
        padded = np.pad(psf, [(half * (a == axis),) * 2 for a in (0, 1)])
        psf = padded.take(range(middle, middle + 2 * half + 1), axis)
    return (
        np.asarray(psf / psf.sum())
        if psf.any()
        else np.pad([[1.0]], [(n // 2,) * 2 for n in psf.shape])
    )
