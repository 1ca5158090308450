"""The discrepancy principle: the λ at which the residual is as large as the noise."""

from __future__ import annotations

import math

from ..projected import ProjectedProblem
from .search import bounds

#: The residual aims this far above the noise norm, which is itself known only roughly.
SAFETY = 1.01
BISECTIONS = 56


def choose(problem: ProjectedProblem) -> float:
    """Solve ‖r(λ)‖ = 1.01 δ, or return 0 while even ‖r(0)‖ is larger."""
    target = SAFETY * (problem.noise_norm or 0.0)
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
