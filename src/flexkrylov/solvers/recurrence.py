"""What the driver needs of a method: a state with a `step`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from ..backend.arrays import Array, epsilon, zeros
from ..backend.vectors import combine, norm
from ..operators.protocol import Operator
from .health import require_finite
from .processes import Precondition
from .result import Breakdown, StopReason
from .settings import Settings

#: ‖Aᴴ r‖ may be all rounding error below this many roundings of ‖A‖ ‖r‖.
NEAR_ROUNDING = 30


@dataclass(frozen=True)
class Task:
    """A checked problem, with everything in one library, device and dtype."""

    A: Operator
    b: Array
    settings: Settings
    rtol: float
    #: The rounding of A's entries and of the vectors, whichever is coarser.
    accuracy: float = 0.0
    #: The shape in which the user gets x.
    shape: tuple[int, ...] = (-1,)
    #: What the user's A and b have been multiplied by.
    factor: float = 1.0

    def start(self) -> Start:
        """Return the start of the solve."""
        if self.settings.x0 is None:
            return Start(zeros(self.A.shape[1], self.b), self.b, norm(self.b))
        return self.start_at(self.settings.x0)

    def start_at(self, x: Array) -> Start:
        """Return the start of a cycle at `x`, at the cost of one product."""
        r = combine(1.0, self.b, -1.0, self.A.matvec(x))
        size = norm(r)
        require_finite(size, "the product with A (matvec)")
        return Start(x, r, size)

    def check_gradient(self, gradient: float, norm_of_A: float, residual: float) -> bool:
        """End the solve if ‖Aᴴ r‖ ≤ rtol ‖A‖ ‖r‖; else say whether it is near rounding."""
        if gradient / norm_of_A <= max(self.rtol, epsilon(self.b) / 2) * residual:
            raise Breakdown(StopReason.CONVERGED)
        return gradient / norm_of_A <= NEAR_ROUNDING * self.accuracy * residual


@dataclass(frozen=True)
class Start:
    """The point that a cycle starts from, with its residual."""

    x: Array
    r: Array
    residual_norm: float


class Recurrence(ABC):
    """One cycle of a method, from a start to the next restart."""

    regularization = 0.0
    #: Whether the last step began at what may be the solution to working accuracy.
    near_rounding = False

    def __init__(self, task: Task, start: Start) -> None:
        self.task = task
        self.x = start.x
        self.residual_norm = start.residual_norm

    @property
    def residual(self) -> Array:
        """The vector b − A x. A method that keeps it needs no product."""
        return self.task.start_at(self.x).r

    @abstractmethod
    def step(self, precondition: Precondition) -> None:
        """Advance `x` and `residual_norm`, or leave them as they are and raise `Breakdown`."""


Method = Callable[[Task, Start], Recurrence]
