"""What a preconditioner is, and how a solver applies one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

from ..backend import arrays
from ..backend.arrays import Array
from ..backend.vectors import copied, multiply
from ..operators.protocol import as_vector, identity, is_ours
from .sparse import Sparse

#: Takes x_{k-1} and k, and returns M_k⁻¹ as its diagonal or as a function of a vector.
Preconditioner: TypeAlias = Callable[[Array, int], Any]

SOURCE = "the preconditioner"


def inverse_at(preconditioner: Preconditioner | None, x: Array, k: int) -> Callable[[Array], Array]:
    """Return the function that applies M_k⁻¹."""
    if preconditioner is None:
        return identity

    if type(preconditioner) is Sparse:
        return lambda v: preconditioner._applied(x, k, v)

    # A user's functions get copies, which they may overwrite.
    lent = identity if is_ours(preconditioner) else copied

    def apply(v: Array) -> Array:
        inverse = preconditioner(lent(x), k)
        if inverse is identity:
            return v
        if callable(inverse):
            return as_vector(inverse(lent(v)), v.shape[0], v, SOURCE)
        if inverse is not None and arrays.as_array(inverse, f"the result of {SOURCE}").ndim == 0:
            return v * arrays.to_like(inverse, v)
        return multiply(as_vector(inverse, v.shape[0], v, SOURCE), v)

    return apply
