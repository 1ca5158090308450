"""A preconditioner that is the same at every step."""

from __future__ import annotations

from typing import Any

from ..backend import arrays, autodiff
from ..backend.arrays import Array
from ..backend.sparse import is_sparse
from ..backend.vectors import copied
from ..errors import InputValueError
from ..operators.protocol import as_operator
from .protocol import SOURCE


class Fixed:
    """M_k⁻¹ = `inverse` for every k. FaFLSQR is then preconditioned LSQR, and `window=1` exact.

    Parameters
    ----------
    inverse
        M⁻¹, which must be Hermitian and positive definite: its diagonal, a dense or sparse
        matrix, an object with `matvec`, or a function of a vector.
    """

    def __init__(self, inverse: Any) -> None:
        inverse = getattr(inverse, "matvec", inverse)
        if not callable(inverse) and not is_sparse(inverse):
            inverse = arrays.as_array(inverse, "inverse", traced=True)
        self._inverse = inverse
        self._moved: dict[object, Any] = {}

    def __call__(self, x: Array, k: int) -> Any:
        """Return M⁻¹, moved once to the device of `x`."""
        inverse = self._inverse
        if callable(inverse):
            return lambda v: inverse(copied(v))
        if inverse.ndim and tuple(inverse.shape) not in (tuple(x.shape), (x.shape[0],) * 2):
            raise InputValueError(
                f"inverse has shape {tuple(inverse.shape)} but x has {x.shape[0]} entries; "
                "pass a diagonal of that length, or a square matrix of that size"
            )
        inverse, key = autodiff.detached(inverse, SOURCE), arrays.placement(x)
        if key not in self._moved:
            if inverse.ndim == 2:
                self._moved[key] = as_operator(inverse, x, "inverse").matvec
            else:
                self._moved[key] = arrays.to_like(inverse, x)
        return self._moved[key]
