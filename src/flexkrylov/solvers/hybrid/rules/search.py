"""The search for a global minimum over λ that most rules share."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import cast

import numpy as np

from ..projected import ProjectedProblem

#: This far outside the singular values, λ no longer changes the filter factors to speak of.
MARGIN = 1e4
BISECTIONS = 56
#: The noise is at most this many times what the subspace leaves of it, if k ≪ m.
MAX_EXCESS = 2.0
#: Directions that hold only noise make a rule take the noise for less, which lets in ever more of
#: it. So once λ and the residual have stayed within this share for so many steps, λ may fall only
#: to this share of that.
STEADY, STEADY_STEPS, MAX_FALL = 0.03, 4, 0.6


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


def held(problem: ProjectedProblem, lam: float) -> float:
    """Return this step's `lam`, but not much less than a value that has been steady."""
    recent = cast("list[np.ndarray]", problem.memory.setdefault("recent", []))
    recent[:] = [*recent, np.array([lam, problem.residual_norm(lam)])][-STEADY_STEPS:]
    floor = cast("float", problem.memory.get("floor", 0.0))
    if len(recent) == STEADY_STEPS and all(np.ptp(recent, axis=0) < STEADY * recent[-1]):
        floor = problem.memory["floor"] = max(floor, MAX_FALL * lam)
    if floor <= lam:
        return lam
    return max(lam, min(floor, plausible(problem, 2 * MAX_EXCESS)))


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
