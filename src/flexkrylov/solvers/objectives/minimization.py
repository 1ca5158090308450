"""What both methods of `minimize` share as a stage of a solve: λ, the record, and resting."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from ..result import StopReason
from ..task import Figures
from .discrepancy import Discrepancy
from .objective import Objective, Value

#: The objective rests once it has stayed within `rtol` over the last quarter of the steps, and
#: over this many at least. At the usual rate of 1 / k², about as much is then left to gain.
LEAST_WINDOW = 10
#: Basis pursuit fits b to this share of `rtol`, or else to so many roundings.
EXACT_FIT, ROUNDINGS = 0.1, 100


class Minimization(ABC):
    """The state after step k. A minimum is told as the reason `solved`."""

    name: str

    def __init__(self, objective: Objective, solved: StopReason) -> None:
        self.task = task = objective.task
        self._objective, self._solved, lam = objective, solved, task.settings.regularization
        self.reason = None if task.settings.max_iterations else StopReason.MAX_ITERATIONS
        self._search: Discrepancy | None = None
        if isinstance(lam, float):
            self._lam = lam
        else:
            self._lam = objective.lambda_of_start() or objective.first_lambda()
            size = task.B.norm(task.b if task.weights is None else task.b * task.weights)
            least = max(EXACT_FIT * task.rtol, ROUNDINGS * task.accuracy) * (size or 1.0)
            noise_norm = task.settings.noise_norm
            self._search = Discrepancy(noise_norm or least, self._lam, or_below=not noise_norm)
        #: F after each step; and what rounding leaves of it at an exact fit.
        self._values: list[float] = []
        self._negligible = 0.0

    @abstractmethod
    def _advance(self, lam: float) -> tuple[Value, StopReason | None]:
        """Take a step, and choose the next λ. Return the value at x, and the reason to stop."""

    def step(self) -> Figures:
        """Take a step."""
        lam, objective = self._lam, self._objective
        value, reason = self._advance(lam)
        if reason is StopReason.MINIMIZED and self._search and self._search.is_missed:
            reason = StopReason.NO_DISCREPANCY
        elif not reason and len(self._values) == self.task.settings.max_iterations:
            reason = StopReason.MAX_ITERATIONS
        self.reason = self._solved if reason is StopReason.MINIMIZED else reason
        offset = objective.loss.offset(objective.units.b) if objective.is_known else math.nan
        return Figures(math.sqrt(value.totals[1]), lam, value.at(lam) + offset)

    def _begins_at(self, value: Value) -> None:
        self._negligible = (10 * self.task.accuracy) ** 2 * abs(value.at(self._lam))

    def _rests(self, least_window: int = LEAST_WINDOW) -> bool:
        values, allowed = self._values, self.task.rtol * abs(self._values[-1]) + self._negligible
        window = max(least_window, len(values) // 4) + 1
        if (
            not self.task.rtol
            or len(values) < window
            or abs(values[-window] - values[-1]) > allowed
        ):
            return False
        return bool(np.ptp(values[-window:]) <= allowed)
