"""The search for a global minimum over λ that most rules share."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..projected import ProjectedProblem

#: This far outside the singular values, λ no longer changes the filter factors to speak of.
MARGIN = 1e4
BISECTIONS = 56
#: The noise is at most this many times what the subspace leaves of it, if k ≪ m.
MAX_EXCESS = 2.0


def bounds(problem: ProjectedProblem) -> tuple[float, float]:
    """Return the range of λ that runs from no regularisation to y = 0."""
    return problem.singular_values[-1] / MARGIN, problem.singular_values[0] * MARGIN


def at_residual(problem: ProjectedProblem, target: float) -> float:
    """Return the λ at which ‖r‖ is `target`, or 0 if even ‖r(0)‖ is larger."""
    if problem.residual_norm(0.0) >= target:
        return 0.0
    low, high = map(math.log, bounds(problem))
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        if problem.residual_norm(math.exp(middle)) < target:
            low = middle
        else:
            high = middle
    return math.exp(low)


def plausible(problem: ProjectedProblem, excess: float = MAX_EXCESS) -> float:
    """Return the largest λ that can be meant for noise: more would discard signal."""
    left = max(1 - problem.k / problem.rows, 1e-6)
    lam = at_residual(problem, excess * float(problem.residual_norm(0.0)) / left)
    return min(lam or math.inf, float(problem.singular_values[0]))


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
