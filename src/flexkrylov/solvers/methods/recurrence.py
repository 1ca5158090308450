"""What the driver needs of a method: a state with a `step`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

from ...backend.arrays import Array, epsilon
from ..result import Breakdown, StopReason
from ..task import Start, Task

#: Applies M_k⁻¹ to a vector.
Precondition = Callable[[Array], Array]

#: ‖Aᴴ r‖ may be all rounding error below this many roundings of ‖A‖ ‖r‖.
NEAR_ROUNDING = 30


class Recurrence(ABC):
    """One cycle of a method, from a start to the next restart."""

    regularization = 0.0
    #: Whether the last step began at what may be the solution to working accuracy.
    near_rounding = False
    #: ‖Aᴴ r‖ / (‖A‖ ‖r‖) where it began.
    gradient = 1.0

    def __init__(self, task: Task, start: Start) -> None:
        self.task = task
        self.x = start.x
        self.residual_norm = start.residual_norm
        self._tolerance = max(task.rtol, epsilon(task.b) / 2)
        self._rounding = task.settings.bases.rounding

    @property
    def residual(self) -> Array:
        """The vector b − A x. A method that keeps it needs no product."""
        return self.task.start_at(self.x).r

    @abstractmethod
    def step(self, precondition: Precondition) -> None:
        """Advance `x` and `residual_norm`, or leave them as they are and raise `Breakdown`."""

    def end_if_solved(self, gradient: float) -> None:
        """End the solve if the `gradient`, which is ‖Aᴴ r‖ / (‖A‖ ‖r‖), is within the tolerance."""
        if gradient <= self._tolerance:
            raise Breakdown(StopReason.CONVERGED)
        if gradient <= self._rounding:  # Rounding u₁ has changed b by this share of ‖r‖.
            raise Breakdown(StopReason.ROUNDED)
        self.gradient, self.near_rounding = gradient, gradient <= NEAR_ROUNDING * self.task.accuracy


Method = Callable[[Task, Start], Recurrence]
