"""The discrepancy principle: the λ at which the residual is as large as the noise."""

from __future__ import annotations

from ..projected import ProjectedProblem
from .search import at_residual

#: The residual aims this far above the noise norm, which is itself known only roughly.
SAFETY = 1.01


def choose(problem: ProjectedProblem) -> float:
    """Solve ‖r(λ)‖ = 1.01 δ, or return 0 while even ‖r(0)‖ is larger."""
    return at_residual(problem, SAFETY * (problem.noise_norm or 0.0))
