"""The search for a global minimum over λ that most rules share."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..projected import ProjectedProblem

#: This far outside the singular values, λ no longer changes the filter factors to speak of.
MARGIN = 1e4


def bounds(problem: ProjectedProblem) -> tuple[float, float]:
    """Return the range of λ that runs from no regularisation to y = 0."""
    return problem.singular_values[-1] / MARGIN, problem.singular_values[0] * MARGIN


def minimize(
    function: Callable[[np.ndarray], np.ndarray],
    low: float,
    high: float,
    points: tuple[int, ...] = (400, 41, 41, 41, 41),
) -> float:
    """Minimise `function` on a logarithmic grid, then on finer ones around the best point.

    These functions have several local minima and long flat stretches, which rules out a local
    method. `points` gives the size of each grid.
    """
    best = low
    for count in points:
        grid = np.geomspace(low, high, count)
        i = int(np.argmin(np.nan_to_num(function(grid), nan=np.inf)))
        low, best, high = grid[max(i - 1, 0)], grid[i], grid[min(i + 1, count - 1)]
    return float(best)
