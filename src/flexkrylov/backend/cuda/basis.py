"""The plain basis with each block product as one cuBLAS call, in place on the stored rows."""

from __future__ import annotations

import cupy
import cupy.cublas

from ..arrays import Array
from ..plain import basis as plain


class Rows(plain.Rows):
    """The transpose of the C-ordered rows is the column-major matrix that cuBLAS expects."""

    def _store(self, row: int, x: Array, factor: float) -> None:
        cupy.multiply(x, x.dtype.type(factor), out=self._matrix[row])

    def _project(self, w: Array) -> Array:
        h = cupy.empty(self._count, w.dtype)
        adjoint = "H" if w.dtype.kind == "c" else "T"
        columns = self._matrix[: self._count].T
        cupy.cublas.gemv(adjoint, 1.0, columns, cupy.ascontiguousarray(w), 0.0, h)
        return h

    def _add(self, h: Array, sign: float, w: Array) -> Array:
        cupy.cublas.gemv("N", sign, self._matrix[: h.size].T, h, 1.0, w)
        return w
