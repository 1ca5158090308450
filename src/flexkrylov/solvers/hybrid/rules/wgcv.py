"""Weighted GCV, with the weight adapted as in Chung, Nagy and O'Leary's HyBR."""

from __future__ import annotations

from typing import cast

import numpy as np

from ..projected import ProjectedProblem
from . import gcv
from .search import held

#: A direction that was fitted to b uses up at least this many of its degrees of freedom.
FITTED = 2


def choose(problem: ProjectedProblem) -> float:
    """Apply GCV with ω the mean of the steps' own estimates, of which the first is 0."""
    estimates = cast("list[float]", problem.memory.setdefault("wgcv", []))
    estimates.append(_estimate(problem) if problem.k > 1 else 0.0)
    least = min(FITTED * problem.k / problem.rows, 1)
    return held(problem, gcv.choose(problem, max(float(np.mean(estimates)), least)))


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
