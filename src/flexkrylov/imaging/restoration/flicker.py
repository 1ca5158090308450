"""A lamp that flickers from plane to plane of a stack, which no scene and no PSF can explain."""

from __future__ import annotations

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array
from ...psfs.kernel import CORE, Kernel

MIN_PLANES = 8
#: The planes' mean light is fitted by a blurred profile, whose steps have this weight.
DAMPING = 0.1
#: Flicker is the same in both halves of a plane, to this correlation; and at least this large.
ALIKE, LEAST = 0.9, 2e-3


def steadied(image: Array, kernel: Kernel) -> Array:
    """Return a stack with each plane divided by its lamp's brightness; anything else as it is."""
    if image.ndim != 3 or min(image.shape[:2]) < MIN_PLANES or kernel.widths(CORE)[0] < 2:
        return image
    xp, half = arrays.namespace(image), image.shape[1] // 2
    rows = arrays.to_host(xp.mean(image, axis=2)).astype(float)
    means = np.stack([rows[:, :half].mean(axis=1), rows[:, half:].mean(axis=1)], axis=1)
    if not means.min() > 0:
        return image
    fitted = _explained(means, kernel.values.sum(axis=(1, 2)))
    first, second = (means / np.maximum(fitted, means / 2) - 1).T
    shared = first @ second
    if shared < max(ALIKE * (first @ first + second @ second) / 2, LEAST**2 * len(first)):
        return image
    return image / arrays.to_like(1 + (first + second)[:, None, None] / 2, image)


def _explained(means: np.ndarray, profile: np.ndarray) -> np.ndarray:
    """Return K u for the u that minimises ‖means − K u‖² + DAMPING ‖D u‖²."""
    n = len(means)
    K = np.array([np.pad(profile[::-1], (i, n - 1 - i)) for i in range(n)])
    D = np.diff(np.eye(K.shape[1]), axis=0)
    return np.asarray(K @ np.linalg.solve(K.T @ K + DAMPING * D.T @ D, K.T @ means))
