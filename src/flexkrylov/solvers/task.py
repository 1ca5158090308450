"""A checked problem, and the point from which a method starts on it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..backend.arrays import Array, zeros
from ..backend.basis import Basis
from ..backend.spaces import LOCAL, Space
from ..backend.vectors import combine
from ..operators.protocol import Operator
from .health import require_finite
from .settings import Settings


@dataclass(frozen=True)
class Start:
    """The point that a cycle starts from, with its residual."""

    x: Array
    r: Array
    residual_norm: float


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
    #: The spaces that x and b live in.
    X: Space = LOCAL
    B: Space = LOCAL
    #: A as the user gave it, if it acts on these very vectors.
    given: Any = None
    #: What each entry of the residual is multiplied by; None for 1.
    weights: Array = None
    #: If the last rows are those of a penalty L, the adjoint of the others.
    data_adjoint: Callable[[Array], Array] | None = None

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
