"""The two deblurring problems, both on the star field."""

from __future__ import annotations

import numpy as np

from .. import checks
from ..operators import Blur
from .phantoms import star_field
from .problem import Problem, solved_by

ROTATION_DEGREES = 45


def gaussian_blur(n: int = 256, *, sigma: float = 4.0, seed: int = 0) -> Problem:
    """Return an (n, n) star field, drawn from `seed`, under a periodic Gaussian blur."""
    image, center = star_field(n, seed), (n - 1) // 2
    sigma = checks.nonnegative_number("sigma", sigma, zero=False)
    profile = np.exp(-((np.arange(n) - center) ** 2) / (2 * sigma**2))
    psf = np.outer(profile, profile) / profile.sum() ** 2
    return solved_by(Blur(psf, (n, n), "periodic", (center, center)), image)


def rotation_blur(n: int = 256, *, seed: int = 0) -> Problem:
    """Return an (n, n) star field, drawn from `seed`, averaged over turns of 0° to 45°."""
    import scipy.sparse

    image, center = star_field(n, seed), (n - 1) / 2
    pixels = np.arange(n * n, dtype=np.int32)
    i, j = pixels // n - center, pixels % n - center
    rows, columns, values = [pixels], [pixels], [np.ones(n * n)]
    for angle in np.radians(np.arange(1, ROTATION_DEGREES + 1)):
        down = center + i * np.cos(angle) - j * np.sin(angle)
        across = center + j * np.cos(angle) + i * np.sin(angle)
        inside = (np.minimum(down, across) >= 0) & (np.maximum(down, across) < n - 1)
        (top, p), (left, q) = np.divmod(down[inside], 1), np.divmod(across[inside], 1)
        corner = (top * n + left).astype(np.int32)
        rows += [pixels[inside]] * 4
        columns += [corner, corner + 1, corner + n, corner + n + 1]
        values += [(1 - p) * (1 - q), (1 - p) * q, p * (1 - q), p * q]
    entries = np.concatenate(values) / (ROTATION_DEGREES + 1)
    A = scipy.sparse.csr_array(
        (entries, (np.concatenate(rows), np.concatenate(columns))), (n * n,) * 2
    )
    A.eliminate_zeros()
    return solved_by(A, image)
