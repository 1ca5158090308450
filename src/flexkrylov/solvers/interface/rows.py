"""The rows of a problem: leaving some out, parting complex ones, and joining those of all ranks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.spaces import Space
from ...backend.subsets import Subset
from ...backend.vectors import copied
from ...errors import InputValueError
from ...operators.algebra import LinearMap
from ...operators.protocol import (
    Operator,
    Products,
    as_operator,
    as_vector,
    declares_complex,
)

#: Returns an operator whose products count among those of the solve.
Counted = Callable[[Any], Operator]


class Rows(NamedTuple):
    """A, b, and the weights or None."""

    A: Operator
    b: Array
    weights: Array

    def without(self, masked: np.ndarray) -> Rows:
        """Return the rows that are not `masked`."""
        A, known = self.A, Subset.at(np.flatnonzero(~masked), tuple(self.b.shape), self.b)
        operator = Products(
            (known.size, A.shape[1]),
            lambda x: known.take(A.matvec(x)),
            lambda y: A.rmatvec(known.spread(y)),
        )
        return Rows(
            operator, known.take(self.b), None if self.weights is None else known.take(self.weights)
        )

    def in_parts(self) -> Rows:
        """Return the real problem for a real x: the real parts of the rows, then the imaginary."""
        A, xp, dtype, m = self.A, arrays.namespace(self.b), self.b.dtype, self.b.shape[0]

        def parted(y: Array) -> Array:
            return xp.concat([xp.real(y), xp.imag(y)])

        def adjoint(y: Array) -> Array:
            return (
                xp.real(A.rmatvec(arrays.cast(y[:m], dtype) + 1j * arrays.cast(y[m:], dtype))) * 1.0
            )

        operator = Products((2 * m, A.shape[1]), lambda x: parted(A.matvec(x)), adjoint)
        return Rows(
            operator,
            parted(self.b),
            None if self.weights is None else xp.concat([self.weights] * 2),
        )

    def over_ranks(self, space: Space) -> Rows:
        """Return the rows with Aᴴ y summed over all ranks."""
        A = self.A
        if len(kinds := set(space.total([(A.shape[1], str(self.b.dtype))]))) > 1:
            raise InputValueError(
                f"the ranks differ in A's columns or in the dtype: {sorted(kinds)}; give each its "
                "own rows of one problem"
            )

        return self._replace(A=Products(A.shape, A.matvec, lambda y: space.summed(A.rmatvec(y))))


def on_real_vectors(A: Any, b: Array, *, takes_real: bool) -> Operator:
    """Return `A` as an operator that takes a real x to a vector like the complex `b`."""
    if not takes_real:
        whole = as_operator(A, b)
        return Products(whole.shape, lambda x: whole.matvec(arrays.cast(x, b.dtype)), whole.rmatvec)
    m, n = map(int, A.shape)
    return Products(
        (m, n),
        lambda x: as_vector(A.matvec(copied(x)), m, b, "A.matvec"),
        lambda y: as_vector(A.rmatvec(copied(y)), n, b, "A.rmatvec"),
    )


def is_builtin(A: object) -> bool:
    """Say whether `A` is an operator of ours that has none of the user's functions in it."""
    return isinstance(A, LinearMap) and not A.has_functions


def has_real_unknowns(A: Any, b: Array, counted: Counted) -> bool:
    """Say whether the operator takes real vectors to complex ones, and its adjoint back."""
    if not hasattr(A, "matvec") or is_builtin(A):
        return False
    rng, xp = np.random.default_rng(0), arrays.namespace(b)
    if hasattr(A, "dtype") and not declares_complex(A):  # It may not take complex vectors at all.
        x = arrays.to_like(rng.standard_normal(A.shape[1]), abs(b[:1]))
        if not declares_complex(counted(A).matvec(x)):
            return False
    y = counted(A).rmatvec(arrays.to_like(np.exp(2j * np.pi * rng.random(A.shape[0])), b))
    if y is None or not arrays.namespace(y := arrays.as_array(y, "the result of A.rmatvec")).any(
        y != 0
    ):
        return False
    return not arrays.is_complex(y) or not xp.any(xp.imag(arrays.to_like(y, b)) != 0)
