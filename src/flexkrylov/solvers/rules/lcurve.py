"""The corner of the L-curve."""

from __future__ import annotations

import numpy as np

from ..projected import ProjectedProblem
from .search import minimize


def choose(problem: ProjectedProblem) -> float:
    """Maximise the curvature of (log ‖r‖, log ‖J y‖) for λ between the extreme singular values.

    While the curve bends the wrong way throughout, it has no corner yet, and λ is 0.
    """
    s = problem.singular_values
    lam = minimize(lambda lam: -_curvature(problem, lam), s[-1], s[0])
    return lam if _curvature(problem, np.array([lam]))[0] > 0 else 0.0


def _curvature(problem: ProjectedProblem, lam: np.ndarray) -> np.ndarray:
    f, c = problem.filter_factors(lam), abs(problem.coefficients[:-1]) / problem.beta
    rho = (problem.residual_norm(lam) / problem.beta) ** 2
    eta = np.sum(f * (1 - f) * c**2, axis=-1)  # λ² ‖J y‖²
    slope = 2 * np.sum(f * (1 - f) ** 2 * c**2, axis=-1)  # d‖r‖² / d log λ²
    return np.asarray(2 * rho * eta * (rho * eta / slope - rho - eta) / (rho**2 + eta**2) ** 1.5)
