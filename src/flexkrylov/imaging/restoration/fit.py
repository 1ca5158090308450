"""The solve of a pass: minimise ‖image − A x‖² + μ ‖x − anchor‖² over the pixels that are known.

The anchor is what the prior made of the last solve. A subclass predicts the solution with an
approximate inverse of AᵀA + μ, and states the least-squares problem for what that cannot know:
the crop, the holes, a blur that varies. FaFLSQR takes steps on it for as long as they pay.
"""

from __future__ import annotations

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

from ...backend.arrays import Array
from ...operators.protocol import Operator
from ...solvers.methods import begin
from ...solvers.processes import Precondition
from ...solvers.recurrence import Recurrence
from ...solvers.result import Breakdown
from .annealing import Pass, Quality
from .observation import Observation

#: After a step that gained 1 / n of the tolerance, n passes take none; but no more than this many.
MAX_RESTS = 4


class Fit(ABC):
    """The solves of one channel."""

    def __init__(self, observation: Observation, quality: Quality, method: str) -> None:
        self.observation, self._quality, self._method = observation, quality, method
        #: After each step so far, the RMS residual as a multiple of the noise.
        self.residuals: list[float] = []
        #: The same after the latest solve, even if that took no step.
        self.residual = 0.0
        #: Whether the last solve ended for want of gain, and not of steps.
        self._settled = False
        self._resting = 0

    @abstractmethod
    def solve(self, scenes: list[Array], this: Pass, most: int) -> Array:
        """Take the first of `scenes`, None in the first pass, and solve in up to `most` steps."""

    def _record(self, residual_norm: float) -> None:
        self.residual = residual_norm / self.observation.noise_norm
        self.residuals.append(self.residual)

    def _rests(self) -> bool:
        """Say whether this pass relies on its prediction, since the last steps gained so little."""
        self._resting -= 1
        return self._resting >= 0

    def _steps(
        self, A: Operator, b: Array, precondition: Precondition, most: int
    ) -> Iterator[Recurrence]:
        """Yield the solver after each step, until one lowers χ² by less than the tolerance."""
        solver, self._settled = begin(self._method, A, b), True
        del b
        if solver is None:
            return
        least = self._quality.tolerance * self.observation.noise_norm**2
        with contextlib.suppress(Breakdown):
            for _ in range(min(most, self._quality.steps)):
                before = solver.residual_norm
                solver.step(precondition)
                yield solver
                if (gain := before**2 - solver.residual_norm**2) < least:
                    self._resting = math.ceil(least / max(gain, least / MAX_RESTS))
                    return
            self._settled = False
