"""The inverse heat equation, as in Hansen's Regularization Tools."""

from __future__ import annotations

import numpy as np

from .. import checks
from .problem import Problem, solved_by


def heat(n: int = 500) -> Problem:
    """Return the inverse heat problem on `n` points: a dense lower-triangular Toeplitz matrix."""
    import scipy.linalg

    i = np.arange(checks.whole_number("n", n, 2))
    t = (i + 0.5) / n
    column = t**-1.5 * np.exp(-1 / (4 * t)) / (2 * np.sqrt(np.pi) * n)
    u = 20 * (i + 1) / n
    x = np.select(
        [i >= n / 2, u < 2, u < 3],
        [0 * u, 3 * u**2 / 16, 0.75 + (u - 2) * (3 - u)],
        0.75 * np.exp(-2 * (u - 3)),
    )
    return solved_by(scipy.linalg.toeplitz(column, np.zeros(n)), x)
