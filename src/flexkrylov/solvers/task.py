"""A checked problem, and the point from which a method starts on it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ..backend.arrays import Array, zeros
from ..backend.basis import Basis
from ..backend.spaces import LOCAL, Space
from ..backend.vectors import combine, multiply
from ..operators.protocol import Operator, identity, with_scaled_columns
from .health import require_finite
from .settings import Settings


@dataclass(frozen=True)
class Start:
    """The point that a cycle starts from, with its residual."""

    x: Array
    r: Array
    residual_norm: float


class Figures(NamedTuple):
    """What is recorded of a step."""

    residual_norm: float
    regularization: float
    objective: float | None = None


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
    #: The shape that A gives x.
    scene_shape: tuple[int, ...] = (-1,)
    #: The spaces that x and b live in.
    X: Space = LOCAL
    B: Space = LOCAL
    #: A as the user gave it, if it acts on these very vectors.
    given: Any = None
    #: What each entry of the residual is multiplied by; None for 1.
    weights: Array = None
    #: If the last rows are those of a penalty L, the adjoint of the others.
    data_adjoint: Callable[[Array], Array] | None = None
    #: If this task restates the user's, what takes its x and its figures back to that.
    x_for_user: Callable[[Array], Array] = identity
    figures_for_user: Callable[[Figures], Figures] = identity

    def with_settings(self, **changes: Any) -> Task:
        """Return the task with other settings."""
        return replace(self, settings=self.settings.changed(**changes))

    def restated(
        self,
        x: Callable[[Array], Array] = identity,
        figures: Callable[[Figures], Figures] = identity,
        **changes: Any,
    ) -> Task:
        """Return the task with `changes`, whose `x` and `figures` are so taken back to this."""
        if x is not identity:
            changes["x_for_user"] = lambda y: self.x_for_user(x(y))
        if figures is not identity:
            changes["figures_for_user"] = lambda it: self.figures_for_user(figures(it))
        return replace(self, **changes)

    def with_scaled_columns(self, S: Array) -> Task:
        """Return the task for x / S, where S is a diagonal."""
        x0, bounds = self.settings.x0, self.settings.bounds
        task = self.with_settings(
            x0=None if x0 is None else x0 / S, bounds=bounds and (bounds[0] / S, bounds[1] / S)
        )
        return task.restated(lambda y: multiply(y, S), A=with_scaled_columns(self.A, S), given=None)

    def beside(self, A: Operator, b: Array, settings: Settings, rtol: float = 0.0) -> Task:
        """Return another problem in the same spaces, which the user does not see."""
        return Task(A, b, settings, rtol, self.accuracy, X=self.X, B=self.B)

    def start(self) -> Start:
        """Return the start of the solve."""
        if self.settings.x0 is None:
            return Start(zeros(self.A.shape[1], self.b), self.b, self.B.norm(self.b))
        return self.start_at(self.settings.x0)

    def start_at(self, x: Array) -> Start:
        """Return the start of a cycle at `x`, at the cost of one product."""
        r = combine(1.0, self.b, -1.0, self.A.matvec(x))
        size = self.B.norm(r)
        require_finite(size, "the product with A (matvec)")
        return Start(x, r, size)

    def x_basis(self) -> Basis:
        """Return an empty set of vectors like x, with the solve's window."""
        return self.X.basis(self.settings.bases, self.b, self.A.shape[1])

    def b_basis(self) -> Basis:
        """Return an empty set of vectors like b."""
        return self.B.basis(self.settings.bases, self.b, self.A.shape[0])
