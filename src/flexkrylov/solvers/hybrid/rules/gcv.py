"""Generalised cross-validation on the projected problem."""

from __future__ import annotations

import numpy as np

from ..projected import ProjectedProblem
from .search import bounds, minimize, plausible


def choose(problem: ProjectedProblem, omega: float = 1.0) -> float:
    """Minimise ‖r(λ)‖ / (k + 1 − ω Σ f), where f are the filter factors."""

    def score(lam: np.ndarray) -> np.ndarray:
        freedom = problem.k + 1 - omega * problem.filter_factors(lam).sum(axis=-1)
        return np.asarray(problem.residual_norm(lam) / freedom)

    return minimize(score, bounds(problem)[0], plausible(problem))
