"""Nonnegative least squares for a few coefficients, by trying every active set at once."""

from __future__ import annotations

import itertools

import numpy as np


def minimizer(gram: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the c ≥ 0 that minimises ½ cᵀ `gram` c − `right`ᵀ c. Leading axes are a batch."""
    count = right.shape[-1]
    free, right = np.array(list(itertools.product((0, 1), repeat=count))), right[..., None, :]
    # A coefficient that is not free gets a row that holds it at 0.
    systems = gram[..., None, :, :] * free[:, None] * free[..., None]
    systems += np.eye(count) * (1 - free[:, None])
    fits = np.linalg.solve(systems, (right * free)[..., None])[..., 0]
    gains = np.where(fits.min(axis=-1) >= 0, np.sum(fits * right, axis=-1), -np.inf)
    return np.take_along_axis(fits, gains.argmax(axis=-1)[..., None, None], axis=-2)[..., 0, :]
