"""Weighted GCV, with the weight adapted as in Chung, Nagy and O'Leary's HyBR."""

from __future__ import annotations

from typing import cast

import numpy as np

from ..projected import ProjectedProblem
from . import gcv
from .search import plausible

#: A direction that was fitted to b uses up at least this many of its degrees of freedom.
FITTED = 2
#: Directions that hold only noise give low estimates, which would let in ever more of it. So once
#: λ has stayed within this share for so many steps, it may fall only to this share of that.
STEADY, STEADY_STEPS, MAX_FALL = 0.03, 4, 0.6


def choose(problem: ProjectedProblem) -> float:
    """Apply GCV with ω the mean of the steps' own estimates, of which the first is 0."""
    estimates = cast("list[float]", problem.memory.setdefault("wgcv", []))
    estimates.append(_estimate(problem) if problem.k > 1 else 0.0)
    least = min(FITTED * problem.k / problem.rows, 1)
    lam = gcv.choose(problem, max(float(np.mean(estimates)), least))
    recent = cast("list[float]", problem.memory.setdefault("recent", []))
    recent[:] = [*recent, lam][-STEADY_STEPS:]
    if len(recent) == STEADY_STEPS and np.ptp(recent) < STEADY * lam:
        problem.memory["floor"] = max(
            cast("float", problem.memory.get("floor", 0.0)), MAX_FALL * lam
        )
    return max(lam, min(cast("float", problem.memory.get("floor", 0.0)), plausible(problem, 4.0)))


def _estimate(problem: ProjectedProblem) -> float:
    """Return the ω, at most 1, for which the smallest singular value is the best λ."""
    smallest = problem.singular_values[-1]
    s, c = problem.singular_values / smallest, abs(problem.coefficients[:-1]) / problem.beta
    residual = (problem.residual_norm(smallest) / problem.beta) ** 2
    D = s**2 + 1
    T = np.sum(c**2 * s**2 / D**3)
    return min(
        1.0, float((problem.k + 1) * T / (T * np.sum(s**2 / D) + residual * np.sum(s**2 / D**2)))
    )
