"""What the first products of a solve show about A: a scale that is extreme, or a wrong adjoint."""

from __future__ import annotations

import math
import warnings

from ..backend.arrays import Array, epsilon, numbers
from ..backend.vectors import inner, norm, scale
from ..operators.protocol import Operator
from .task import Task

#: The adjoint is checked on this many steps, since the first vectors are smooth and hide a flip.
CHECKED_STEPS = 4
#: ⟨A z, u⟩ and ⟨z, Aᴴ u⟩ may differ by this share of their size: by rounding in single precision.
MAX_MISMATCH = 1e-3


class OutOfRange(ArithmeticError):
    """A is so large or small that squares leave the dtype; `factor`, a power of 2, mends it."""

    def __init__(self, factor: float) -> None:
        super().__init__(factor)
        self.factor = factor


class ScaleCheck:
    """A, with a look at the size of its first product."""

    def __init__(self, task: Task) -> None:
        self._task, self.shape, self.matvec = task, task.A.shape, task.A.matvec
        self.rmatvec = self._first_rmatvec

    def _first_rmatvec(self, u: Array, /) -> Array:
        self.rmatvec = self._task.A.rmatvec
        size = self._task.X.norm(s := self.rmatvec(u)) / (self._task.B.norm(u) or 1.0)
        limit = 1e12 if epsilon(s) > 1e-10 else 1e120
        if 0 < size < 1 / limit or limit < size < math.inf:
            raise OutOfRange(2.0 ** -math.frexp(size)[1])
        return s


class AdjointCheck:
    """The rank's own A, with a look at the products of the first steps. Each has Aᴴ u, then A z."""

    def __init__(self, A: Operator) -> None:
        self._A, self.shape, self._left = A, A.shape, CHECKED_STEPS
        self._pair: tuple[Array, Array] | None = None

    def rmatvec(self, u: Array) -> Array:
        """Return Aᴴ u."""
        s = self._A.rmatvec(u)
        if self._left:
            self._pair = scale(1.0, u), scale(1.0, s)  # Both may be overwritten.
        return s

    def matvec(self, z: Array) -> Array:
        """Return A z."""
        Az = self._A.matvec(z)
        if self._pair is not None:
            (u, s), self._pair, self._left = self._pair, None, self._left - 1
            left, right = numbers(inner(u, Az), inner(s, z))
            adjoint_size = norm(s) * norm(z)
            # Near a solution both are mere rounding, of the larger product.
            size = abs(right) + 0.1 * max(norm(Az) * norm(u), adjoint_size)
            if abs(left - right) > MAX_MISMATCH * size and adjoint_size > 1e-3 * size:
                self._left = 0
                warnings.warn(
                    "A.rmatvec is not the adjoint of A.matvec: <A z, u> and <z, A^H u> differ by "
                    f"{abs(left - right) / size:.1%}, so x may be wrong; make it the conjugate "
                    "transpose, and check it with flexkrylov.operators.dot_test",
                    stacklevel=2,
                )
        return Az
