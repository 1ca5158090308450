"""Least squares within bounds, with no penalty.

Where A is ill-conditioned, FaFLSQR's scaling by the distance to a bound is far quicker than a
projection. But it only nears a bound, so the proximal loop must follow it.
"""

from __future__ import annotations

import numpy as np

from ...backend.arrays import Array
from ...operators.protocol import with_scaled_rows
from ..cycles import Cycles
from ..methods.faflsqr import FaFLSQR
from ..result import StopReason
from .minimization import Minimization
from .objective import Objective, Value

#: FaFLSQR restarts after so many steps at the latest, so that the memory does not grow.
CYCLE = 50


class BoundedFit(Minimization):
    """Steps of FaFLSQR, until the objective rests."""

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective, StopReason.SETTLED)
        task = self.task.with_settings(regularization=None, noise_norm=None, restart=CYCLE)
        if (w := task.weights) is not None:
            task = task.restated(A=with_scaled_rows(task.A, w), b=task.b * w)
        self._cycles = Cycles(FaFLSQR, "FaFLSQR", task)
        self.name = self._cycles.name

    @property
    def x(self) -> Array:
        """The answer so far."""
        return self._cycles.x

    def _advance(self, lam: float) -> tuple[Value, StopReason | None]:
        cycles, figures = self._cycles, None
        while not (cycles.reason or figures):
            figures = cycles.step()
        square = (figures or cycles.task.start_at(self.x)).residual_norm ** 2
        self._values.append(square / 2)
        ends = cycles.reason not in (None, StopReason.MAX_ITERATIONS) or self._rests()
        return Value(np.array([square / 2, square]), 0.0), StopReason.SETTLED if ends else None
