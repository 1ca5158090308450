"""The unbiased predictive risk estimator."""

from __future__ import annotations

import numpy as np

from ..projected import ProjectedProblem
from .search import bounds, minimize


def choose(problem: ProjectedProblem) -> float:
    """Minimise ‖r(λ)‖² + 2 σ² Σ f, where σ² = δ² / m is the variance of one entry of b."""
    variance = ((problem.noise_norm or 0.0) / problem.beta) ** 2 / problem.rows

    def risk(lam: np.ndarray) -> np.ndarray:
        misfit = (problem.residual_norm(lam) / problem.beta) ** 2
        return np.asarray(misfit + 2 * variance * problem.filter_factors(lam).sum(axis=-1))

    return minimize(risk, *bounds(problem))
