"""A PSF of any shape, from coarse to fine: by turns a cartoon of the scene, and the PSF that fits it."""

from __future__ import annotations

import math

import numpy as np
import scipy.ndimage

from .level import Level, resampling
from .regions import Regions

C = dict(
    step=0.75,
    rounds=5,
    first=0.02,
    fall=1.12,
    last=5e-4,
    ridge=0.01,
    cut=0.03,
    island=0.02,
    margin=3,
    tv=3e-4,
    frounds=4,
    fridge=1e-3,
    fcut=0.01,
    minside=40,
    fista=40,
    nz=0.0,
    tvn=0.0,
    fsm=0.0,
    sm=0.0,
    up=1.0,
)


def free_shape(regions: Regions, largest: tuple[int, ...], noise: float) -> np.ndarray:
    """Return the PSF, centred on its light, with odd sides of at most `largest`."""
    count = math.ceil(math.log(min(7 / max(largest), 1)) / math.log(C["step"]))
    count = min(
        count,
        int(
            math.log(min(C["minside"] / math.sqrt(math.prod(regions.pixels.shape)), 1))
            / math.log(C["step"])
        ),
    )
    psf, weight = np.ones((1, 1)), C["first"]
    for scale in (C["step"] ** np.arange(count, -1, -1)).tolist():
        limit = [max(math.ceil(n // 2 * scale), min(n // 2, 3)) for n in largest]
        if psf.size > 1:
            down, across = (
                resampling(n, 2 * math.ceil(n / 2 / C["step"]) + 1, 1 / C["step"])
                for n in psf.shape
            )
            psf = down @ psf ** C["up"] @ across.T
        psf = _framed(psf, limit)
        level = Level(regions, scale, max(psf.shape) + 8)
        for _ in range(C["rounds"]):
            G, c = level.correlations(
                level.cartoon(psf, max(weight, C["nz"] * (noise * scale) ** 2)), psf.shape
            )
            psf = _framed(_pruned(_fitted(G, c, psf, C["ridge"], C["sm"]), C["cut"]), limit)
            weight = max(weight / C["fall"], C["last"])
    for _ in range(C["frounds"] * (noise < 0.006 or C["tvn"] > 0)):
        G, c = level.correlations(
            level.cartoon(psf, max(C["tv"], C["tvn"] * noise**1.5), soft=True), psf.shape
        )
        psf = _framed(_pruned(_fitted(G, c, psf, C["fridge"], C["fsm"]), C["fcut"]), limit)
    return psf


def _fitted(
    G: np.ndarray, c: np.ndarray, psf: np.ndarray, ridge: float, smooth: float
) -> np.ndarray:
    """Minimise kᵀ (G + ridge) k − 2 cᵀ k over k ≥ 0, by accelerated projected steps from `psf`."""
    if not (energy := G.max()) > 0:
        return psf
    from ...backend.fft import fast_size
    import scipy.fft

    grid = [fast_size(n) for n in G.shape]
    y, x = np.array(G.shape) // 2
    G = G.copy()
    G[y, x] += (ridge + 4 * smooth) * energy
    if min(G.shape) > 1:
        G[[y - 1, y + 1, y, y], [x, x, x - 1, x + 1]] -= smooth * energy
    spectrum = scipy.fft.rfft2(
        np.roll(np.pad(G, [(0, g - n) for g, n in zip(grid, G.shape)]), (-y, -x), (0, 1))
    ).real
    step, ahead, found = 1 / abs(spectrum).max(), psf, psf
    for n in range(C["fista"]):
        product = scipy.fft.irfft2(scipy.fft.rfft2(ahead, grid) * spectrum, grid)[
            : len(psf), : psf.shape[1]
        ]
        found, before = np.maximum(ahead - step * (product - c), 0), found
        ahead = found + n / (n + 3) * (found - before)
    return found if found.any() else psf


def _pruned(psf: np.ndarray, cut: float) -> np.ndarray:
    """Return `psf` without its faintest values and its small islands."""
    psf = np.where(psf > cut * psf.max(), psf, 0)
    islands = scipy.ndimage.label(psf, np.ones((3, 3)))[0]
    masses = np.bincount(islands.ravel(), psf.ravel())
    return np.where(masses[islands] >= min(C["island"] * masses.sum(), masses.max()), psf, 0)


def _framed(psf: np.ndarray, limit: list[int]) -> np.ndarray:
    """Return `psf` centred on its light with a sum of 1, and with room to grow up to `limit`."""
    for axis, most in enumerate(limit):
        light = psf.sum(axis=1 - axis)
        middle = round(np.average(range(len(light)), weights=light))
        half = min(int(abs(np.flatnonzero(light) - middle).max()) + C["margin"], most)
        padded = np.pad(psf, [(half * (a == axis),) * 2 for a in (0, 1)])
        psf = padded.take(range(middle, middle + 2 * half + 1), axis)
    return (
        np.asarray(psf / psf.sum())
        if psf.any()
        else np.pad([[1.0]], [(n // 2,) * 2 for n in psf.shape])
    )
