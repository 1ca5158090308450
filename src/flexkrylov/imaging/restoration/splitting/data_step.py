"""The data step: minimise ‖b − A x‖² + μ ‖x − z‖² over the pixels of b that are known.

A subclass predicts the solution with an approximate inverse of AᵀA + μ, and states a least-squares
problem for what that cannot know: the crop, the holes, a blur that varies. A Krylov method takes
steps on that problem for as long as they pay.
"""

from __future__ import annotations

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

from ....backend import arrays
from ....backend.arrays import Array
from ....operators.protocol import Operator
from ....solvers.methods import begin
from ....solvers.recurrence import Precondition, Recurrence
from ....solvers.result import Breakdown
from ..observation import Observation
from .schedule import Pass, Quality

#: After a step that gained 1 / n of the tolerance, n passes take none; but no more than this many.
MAX_SKIPPED = 4


class DataStep(ABC):
    """The data steps of one channel. Until `set_anchor` is called, z is the image itself."""

    def __init__(self, observation: Observation, quality: Quality, method: str) -> None:
        self.observation, self._quality, self._method = observation, quality, method
        weights, sigma = observation.weights, observation.channel.noise.sigma
        squares: float = weights.count
        if weights.variance is not None:
            # A GPU would reduce a strided view in a single block.
            variance = arrays.contiguous(observation.scene.crop(weights.variance))
            squares *= float(arrays.namespace(variance).mean(variance))
        self._noise_norm = sigma * math.sqrt(max(squares, 1))
        #: After each Krylov step of the latest solve, the RMS residual as a multiple of the noise.
        self.residuals: list[float] = []
        #: The same at the end of the last pass, even if that took no step.
        self.residual = 0.0
        #: Whether the latest Krylov steps ended for want of gain, and not of steps.
        self._converged = False
        #: How many of the next passes take no step.
        self._skipping = 0
        self._most_skipped = MAX_SKIPPED

    @abstractmethod
    def set_anchor(self, z: Array) -> None:
        """Take the result of the prior step."""

    def solve(self, this: Pass, most: int) -> Array:
        """Return x, after up to `most` Krylov steps; none, if the last ones gained too little."""
        self.residuals, self._skipping = [], self._skipping - 1
        return self._solve(this, 0 if self._skipping >= 0 else min(most, self._quality.steps))

    @abstractmethod
    def _solve(self, this: Pass, steps: int) -> Array: ...

    def _record(self, residual_norm: float) -> None:
        self.residual = residual_norm / self._noise_norm
        self.residuals.append(self.residual)

    def _iterates(
        self, A: Operator, b: Array, precondition: Precondition, steps: int
    ) -> Iterator[Recurrence]:
        """Yield the solver after each step, until one lowers χ² by less than the tolerance."""
        solver, self._converged = begin(self._method, A, b, precondition), True
        del b
        if solver is None:
            return
        least = self._quality.tolerance * self._noise_norm**2
        with contextlib.suppress(Breakdown):
            for _ in range(steps):
                before = solver.residual_norm
                solver.step(precondition)
                yield solver
                if (gain := before**2 - solver.residual_norm**2) < least:
                    self._skipping = math.ceil(least / max(gain, least / self._most_skipped))
                    return
            self._converged = False
