"""The corner of the L-curve."""

from __future__ import annotations

import numpy as np

from ..projected import ProjectedProblem
from .search import at_residual, minimize, plausible

#: For a smooth x the corner is known to lie at too small a λ, on the curve's steep leg. So λ is
#: raised from there until the residual has grown by this factor, and by the noise that was fitted.
BEYOND = 1.03


def choose(problem: ProjectedProblem) -> float:
    """Return a λ just beyond the greatest curvature of (log ‖r‖, log ‖J y‖).

    While the curve has no corner near its least residual, λ is 0.
    """
    low, high = problem.singular_values[-1], plausible(problem)
    if high <= low:
        return 0.0
    lam = minimize(lambda lam: -_curvature(problem, lam), low, high)
    if not _curvature(problem, np.array([lam]))[0] > 0:
        return 0.0
    left = max(1 - problem.filter_factors(lam).sum() / problem.rows, 0.25)
    return at_residual(problem, BEYOND * float(problem.residual_norm(lam)) / left**0.5)


def _curvature(problem: ProjectedProblem, lam: np.ndarray) -> np.ndarray:
    f, c = problem.filter_factors(lam), abs(problem.coefficients[:-1]) / problem.beta
    rho = (problem.residual_norm(lam) / problem.beta) ** 2
    eta = np.sum(f * (1 - f) * c**2, axis=-1)  # λ² ‖J y‖²
    slope = 2 * np.sum(f * (1 - f) ** 2 * c**2, axis=-1)  # d‖r‖² / d log λ²
    return np.asarray(2 * rho * eta * (rho * eta / slope - rho - eta) / (rho**2 + eta**2) ** 1.5)
