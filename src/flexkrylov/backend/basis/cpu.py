"""A basis whose Gram-Schmidt has the accuracy of two passes but reads the vectors only twice.

Two passes of classical Gram-Schmidt read the basis four times, and memory is what limits them.
Here the second pass of a vector is delayed, and rides along with the first pass of the next:
each row is loaded once to project both vectors, and once to update both. The delayed correction
is of the size of rounding errors, so what was computed from the uncorrected vector stands. Only
after heavy cancellation would it be larger, and then the second pass is made at once.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from .. import row_kernels
from ..arrays import Array, Scalar
from ..threads import split
from . import MAX_CANCELLATION, Basis, Coefficients, Remainder, Storage


class Rows(Basis):
    """Each vector keeps the memory that it came in, so growing copies nothing."""

    def __init__(self, storage: Storage) -> None:
        super().__init__(storage)
        self._rows: deque[Array] = deque(maxlen=storage.window)
        self._addresses: deque[int] = deque(maxlen=storage.window)

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: int) -> Array:
        return self._rows[index]

    def append(self, x: Array, factor: float = 1.0) -> None:
        x = np.require(x, requirements=["C", "A", "W"])
        if factor != 1:
            rounded = x.dtype.type(factor)
            split(lambda i, j: np.multiply(x[i:j], rounded, out=x[i:j]), x.size)
        self._rows.append(x)
        self._addresses.append(x.ctypes.data)

    def expand(self, y: Coefficients, a: float, x: Array) -> Array:
        return self._expand(y, a, x)[0]

    def products(self, *columns: Array) -> np.ndarray:
        return row_kernels.project(list(self._addresses), *map(np.ascontiguousarray, columns))

    def _expand(self, y: Coefficients, a: float, x: Array) -> tuple[Array, float]:
        rows = list(self._addresses)[: len(y)]
        return row_kernels.add(rows, np.asarray(y), a, np.ascontiguousarray(x))

    def _block_gram_schmidt(self, w: Array, scalars: tuple[Scalar, ...]) -> Remainder:
        w, h, square = self._pass(w.ravel())
        if h @ h > MAX_CANCELLATION**2 * square:
            w, correction, square = self._pass(w)
            h += correction
        return Remainder(w, h, square**0.5, [complex(scalar).real for scalar in scalars])

    def _pass(self, w: Array) -> tuple[Array, np.ndarray, float]:
        """Make the first pass for `w`, and the second for the newest vector."""
        rows = list(self._addresses)
        if len(rows) == 1:
            (h,) = row_kernels.project(rows, w)
            out, square = self._expand(-h, 1.0, w)
            return out, h, square
        h, defect = row_kernels.project(rows, w, self._rows[-1])
        h[-1] -= defect[:-1] @ h[:-1]  # The coefficient on the newest vector as it will be.
        out, square = row_kernels.add(rows, -h, 1.0, w, -defect[:-1])
        return out, h, square
