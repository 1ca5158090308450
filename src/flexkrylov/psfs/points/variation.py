"""How a quantity that is measured at the points varies across the image."""

from __future__ import annotations

import functools
import itertools
import math

import numpy as np


def _polynomials(powers: list[tuple[int, ...]], places: np.ndarray) -> np.ndarray:
    return np.asarray(np.prod((2 * places[:, None] - 1) ** np.array(powers), axis=-1))


def _hats(grid: tuple[int, ...], places: np.ndarray) -> np.ndarray:
    columns = [
        [np.interp(x, np.linspace(0, 1, n), row) for row in np.eye(n)]
        for x, n in zip(places.T, grid, strict=True)
    ]
    return np.transpose([np.prod(hats, axis=0) for hats in itertools.product(*columns)])


def best_basis(
    places: np.ndarray, values: np.ndarray, weights: np.ndarray, grid: tuple[int, ...]
) -> functools.partial[np.ndarray]:
    """Return the functions of the place that best predict each point from all the others."""
    powers = list(itertools.product(*(range(5 if n > 1 else 1) for n in grid)))
    sets = [[p for p in powers if sum(p) <= degree] for degree in range(5)]
    sets.append([p for p in powers if max(p) <= 2])
    bases = [
        *(functools.partial(_polynomials, chosen) for chosen in sets),
        functools.partial(_hats, grid),
    ]
    root = np.sqrt(weights)[:, None]

    def error(basis: functools.partial[np.ndarray]) -> float:
        terms = basis(places) * root
        if 2 * terms.shape[1] > max(np.count_nonzero(weights), 2):
            return math.inf
        hat = terms @ np.linalg.pinv(terms, 1e-3)
        misses = (root * values - hat @ (root * values)) / np.maximum(1 - hat.diagonal(), 0.02)[
            :, None
        ]
        # A more complex basis must earn its place, since the outer nodes lie beyond all points.
        return float((misses**2).sum() * (1 + 0.004 * terms.shape[1]))

    return min(bases if max(grid) > 1 else bases[:1], key=error)
