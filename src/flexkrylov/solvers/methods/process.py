"""What the two Golub-Kahan processes share: the orthonormal U of A Z_k = U_{k+1} N_k."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from ...backend.arrays import Array, epsilon
from ...backend.basis import Basis, Remainder
from ...backend.vectors import scale
from ..health import ROUNDINGS, require_finite
from ..result import Breakdown
from ..task import Start, Task
from .recurrence import Precondition


class Step(NamedTuple):
    """What step k adds. With a window, a column holds its last entries only."""

    z: Array
    #: A z, valid until the next product.
    Az: Array
    #: Column k of N, ending in β_{k+1}.
    n: list[Any]
    #: The coefficients of Aᴴ u_k on the vectors v, ending in that of v_k.
    t: Sequence[complex]
    #: The norm of v_k before it was normalised.
    v_norm: float


class Process(ABC):
    """A flexible Golub-Kahan process, started with β₁ = ‖r₀‖ and u₁ = r₀ / β₁."""

    def __init__(self, task: Task, start: Start) -> None:
        self.A, self.X, self.beta = task.A, task.X, start.residual_norm
        self.U = task.b_basis()
        self.U.append(scale(1 / self.beta, start.r))
        #: The earlier z, if whoever takes the steps keeps them all.
        self.Z: Basis | None = None
        #: A lower bound on ‖A‖ that does not depend on the preconditioner.
        self.norm_estimate = 0.0
        self._rounding = ROUNDINGS * epsilon(start.r)
        self._stored_rounding = task.settings.bases.rounding or self._rounding
        self._adjoint_product: Array = None

    @abstractmethod
    def step(self, precondition: Precondition) -> Step:
        """Take step k, given the function that applies M_k⁻¹."""

    @property
    @abstractmethod
    def v(self) -> Array:
        """The newest v, normalised."""

    @abstractmethod
    def gradient_norm(self, step: Step, keep: float, weight: complex) -> float:
        """Return ‖Aᴴ r_{k-1}‖ after step k, where r_{k-1} = keep r_{k-2} + weight u_k."""

    def adjoint_product(self, *, keep: bool = False) -> Array:
        """Return Aᴴ u for the newest u. One that is asked for early, to `keep`, is made once."""
        if self.beta == 0:
            raise Breakdown
        product = self._adjoint_product
        if product is None:
            product = self.A.rmatvec(self.U[-1])
        self._adjoint_product = product if keep else None
        return product

    def check_v(self, v_norm: float) -> None:
        """End the process if the new v is only rounding noise."""
        require_finite(v_norm, "the adjoint of A (rmatvec)")
        self.norm_estimate = max(self.norm_estimate, v_norm)
        if v_norm <= self._rounding * self.norm_estimate:
            raise Breakdown

    def column_of(self, rest: Remainder) -> list[Any]:
        """Set β_{k+1}, which at an exact solution is 0, and return column k of N."""
        require_finite(rest.norm, "the product with A (matvec)")
        column = rest.coefficients.tolist()
        solved = rest.norm <= self._stored_rounding * math.hypot(*map(abs, column))
        self.beta = 0.0 if solved else rest.norm
        return [*column, self.beta]

    def append_u(self, rest: Remainder) -> list[Any]:
        """Append u_{k+1}, which is 0 if β is, and return column k of N."""
        column = self.column_of(rest)
        self.U.append(rest.vector, 1 / self.beta if self.beta else 0.0)
        return column
