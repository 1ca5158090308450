"""Simulated star fields and stacks of beads, with all that spoils a PSF measured from them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

#: Takes a star's place as shares of the image, and offsets from it; returns its light there.
Profile = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
REACH, SKY, FULL_WELL = 25, 300.0, 40_000


def seeing(fwhm: float = 3.2, beta: float = 3.0, stretch: float = 0.0) -> Profile:
    """Return a Moffat profile that is longer by `stretch` in the corners, pointing outwards."""
    alpha = fwhm / 2 / np.sqrt(2 ** (1 / beta) - 1)

    def profile(place: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        out = complex(*(2 * place - 1)) / np.sqrt(2)
        turned, longer = (y + 1j * x) * np.exp(-1j * np.angle(out)), 1 + stretch * abs(out) ** 2
        squares = (turned.real / longer) ** 2 + turned.imag**2
        return (1 + squares / alpha**2) ** -beta * (beta - 1) / (np.pi * alpha**2 * longer)

    return profile


def sampled(profile: Profile, place: tuple[float, float] = (0.5, 0.5)) -> np.ndarray:
    """Return the PSF at a place."""
    psf = profile(np.array(place), *np.mgrid[-REACH : REACH + 1, -REACH : REACH + 1])
    return psf / psf.sum()


def sky(profile: Profile, side: int = 700, count: int = 250, seed: int = 0) -> np.ndarray:
    """Return a frame in photons, with galaxies, saturated stars, hot pixels and a sloping sky."""
    rng, offsets = np.random.default_rng(seed), np.mgrid[-REACH : REACH + 1, -REACH : REACH + 1]
    light = np.zeros((side + 2 * REACH,) * 2)
    for n in range(count + count // 12):
        place = rng.uniform(0, side - 1, 2)
        (i, j), (y, x) = place.astype(int), offsets - (place % 1)[:, None, None]
        shape = profile if n < count else seeing(rng.uniform(4.5, 9), 2.0, 1.0)
        stamp = shape(place / (side - 1), y, x) * 10 ** rng.uniform(3, 6.2 if n < count else 5)
        light[i : i + 2 * REACH + 1, j : j + 2 * REACH + 1] += stamp
    frame = rng.poisson(light[REACH:-REACH, REACH:-REACH] + SKY * np.linspace(1, 1.2, side))
    frame[tuple(rng.integers(0, side, (2, count)))] += rng.integers(500, 30_000, count)
    return np.minimum(frame, FULL_WELL).astype(np.float32)


def psf_error(found: np.ndarray, true: np.ndarray) -> float:
    """Return the relative difference of two PSFs that are centred at `shape // 2`."""
    half = np.maximum(found.shape, true.shape) // 2
    a, b = (
        np.pad(
            p / p.sum(),
            [(h - n // 2, h - (n - 1) // 2) for h, n in zip(half, p.shape, strict=True)],
        )
        for p in (found, true)
    )
    return float(np.linalg.norm(a - b) / np.linalg.norm(b))
