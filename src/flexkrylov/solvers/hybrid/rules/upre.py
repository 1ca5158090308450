"""The unbiased predictive risk estimator."""

from __future__ import annotations

import numpy as np

from ..projected import ProjectedProblem
from .search import bounds, minimize


def choose(problem: ProjectedProblem) -> float:
    """Minimise ‖r(λ)‖² + 2 Σ f e, where e is the energy of the noise along each direction."""
    energies = _noise_energies(problem)

    def risk(lam: np.ndarray) -> np.ndarray:
        misfit = (problem.residual_norm(lam) / problem.beta) ** 2
        return np.asarray(misfit + 2 * problem.filter_factors(lam) @ energies)

    return minimize(risk, *bounds(problem))


def _noise_energies(problem: ProjectedProblem) -> np.ndarray:
    """Return e over β².

    A fixed direction has δ² / m of it. These were fitted to b, and between them hold all of δ² that
    is no longer in the residual. That lies along the weakest directions, as far as b has room.
    """
    total = ((problem.noise_norm or 0.0) / problem.beta) ** 2
    squares = abs(problem.coefficients / problem.beta) ** 2
    left = total - np.cumsum(squares[::-1])[::-1][1:]
    return np.asarray(np.maximum(np.minimum(squares[:-1], left), total / problem.rows))
