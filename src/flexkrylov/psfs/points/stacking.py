"""Aligning cut-outs to a fraction of a pixel, and fitting one smooth PSF to them robustly."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from .cutouts import Points
from .variation import best_basis

ROUNDS = 7
#: A pixel that misses the model by this many σ, and by this share of the model, is left out.
SIGMAS, SHAPE_ERROR = 4.0, 0.25
#: No point, however bright, shows the PSF to better than this share of its core.
LEAST_ERROR = 0.01
#: A point whose core misses the model by this many times the usual amount is none.
MAX_MISFIT = 2.5
#: The reach of the windowed sinc that shifts a cut-out.
TAPS = 5


class StackedPsfs(NamedTuple):
    """The PSF at each node with a sum near 1, the noise of its pixels, and the points used."""

    psfs: np.ndarray
    errors: np.ndarray
    #: The position of each, with a row for each point.
    used: np.ndarray


def stacked(points: Points, shape: tuple[int, ...], grid: tuple[int, ...]) -> StackedPsfs:
    """Return the stack of the `points` of an image of `shape`."""
    cuts, sides = points.cuts.astype(float), points.cuts.shape[1:]
    offsets = np.moveaxis(np.indices(sides), 0, -1) - np.array(sides) // 2
    window = np.exp(-2 * ((offsets / points.width) ** 2).sum(axis=-1))
    core = window > math.exp(-2 * 1.6**2)
    places = points.places / np.maximum(np.subtract(shape, 1), 1)
    filled = np.nan_to_num(cuts)
    # A median cannot be led astray at the start, and need not be sharp.
    shifts = np.array([_centroid(cut, window, offsets) for cut in filled]).clip(-1, 1)
    fluxes = np.maximum(filled[:, core].sum(axis=1), 1e-30)
    aligned = _shifted(filled, -shifts) / _each(fluxes, sides)
    models = np.broadcast_to(np.median(aligned, axis=0), cuts.shape)
    for done in range(ROUNDS):
        placed = _shifted(models, shifts)
        expected = placed * _each(fluxes, sides)
        allowed = SIGMAS * _each(points.noises, sides) + SHAPE_ERROR * _nearby(abs(expected))
        good = abs(cuts - expected) < allowed
        # A hot pixel is alone. Anything else that is wrong in the core counts against the point.
        misses = np.sort(np.nan_to_num(cuts - expected)[:, core] ** 2)[:, :-1].sum(axis=1)
        filled = np.where(good, cuts, expected)
        fluxes, moves = _fitted(filled, placed, fluxes, core)
        shifts = (shifts + moves.clip(-0.5, 0.5)).clip(-2, 2)
        size = (expected[:, core] ** 2).sum(axis=1) + 1e-30
        chance = points.noises**2 * core.sum() / size
        usual = max(
            float(np.median((misses / size - chance)[chance <= np.median(chance)])), LEAST_ERROR**2
        )
        weights = (misses / size < MAX_MISFIT**2 * usual + 1.5 * chance) / (chance + usual)
        if not weights.any():
            return StackedPsfs(np.zeros(0), np.zeros(0), points.places[:0])
        aligned = _shifted(filled, -shifts) / _each(fluxes, sides)
        # Outside the core only the noise counts, so there the brightest points weigh the most.
        outer = (weights > 0) / (chance + usual / 10)
        basis = best_basis(places, aligned[:, core], weights, grid if done else (1,) * len(grid))
        fits = [
            np.linalg.pinv(basis(places) * w[:, None] ** 0.5, 1e-3) * w**0.5
            for w in (weights, outer)
        ]
        terms = np.where(core, *(np.tensordot(fit, aligned, 1) for fit in fits))
        models = np.tensordot(basis(places), terms, 1)
        if done < ROUNDS - 2:
            drift = np.array([_centroid(model, window, offsets) for model in models])
            models, shifts = _shifted(models, -drift), shifts + drift
    nodes = np.array(list(itertools.product(*(np.linspace(0, 1, n) for n in grid))))
    errors = np.sqrt((basis(nodes) @ fits[1]) ** 2 @ (points.noises / fluxes) ** 2)
    psfs = np.tensordot(basis(nodes), terms, 1).reshape(*grid, *sides)
    return StackedPsfs(psfs, errors.reshape(grid), (points.places + shifts)[weights > 0])


def _each(values: np.ndarray, sides: tuple[int, ...]) -> np.ndarray:
    return values.reshape(-1, *[1] * len(sides))


def _nearby(x: np.ndarray) -> np.ndarray:
    from scipy.ndimage import maximum_filter

    return np.asarray(maximum_filter(x, (1, *[3] * (x.ndim - 1))))


def _centroid(cut: np.ndarray, window: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return about how far the point lies from the middle. The window about halves its pull."""
    light = cut * window
    pull = np.tensordot(light, offsets, cut.ndim) / max(light.sum(), 1e-30)
    return np.asarray(np.clip(1.6 * pull, -TAPS, TAPS))  # Mere noise has no centroid.


def _shifted(cuts: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Move each cut-out by its own row of `shifts`; its edges are taken to go on."""
    for axis, n in enumerate(cuts.shape[1:]):
        wide = np.arange(-TAPS - 3, n + TAPS + 3)
        gaps = np.arange(n)[:, None] - wide - shifts[:, axis, None, None]
        taps = np.sinc(gaps) * np.sinc(gaps / TAPS) * (abs(gaps) < TAPS)
        matrices = taps / taps.sum(axis=-1, keepdims=True) @ np.eye(n)[wide.clip(0, n - 1)]
        moved = np.moveaxis(cuts, axis + 1, 1)
        moved = (matrices @ moved.reshape(len(cuts), n, -1)).reshape(moved.shape)
        cuts = np.moveaxis(moved, 1, axis + 1)
    return cuts


def _fitted(
    cuts: np.ndarray, placed: np.ndarray, fluxes: np.ndarray, core: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the flux of each point, and how much further it lies than its model is `placed`."""
    slopes = (-np.gradient(placed, axis=axis) for axis in range(1, cuts.ndim))
    terms = np.stack([x[:, core] for x in (placed, *slopes)], axis=-1)
    fit = (np.linalg.pinv(terms) @ cuts[:, core, None])[..., 0]
    fluxes = np.maximum(fit[:, 0], 0.1 * fluxes)
    # Differences understate the slopes of a narrow point, and so would overshoot.
    return fluxes, 0.7 * fit[:, 1:] / fluxes[:, None]
