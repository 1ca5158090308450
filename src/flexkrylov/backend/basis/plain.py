"""A basis as the rows of one matrix, orthogonalised by two passes of block products."""

from __future__ import annotations

import numpy as np

from ..arrays import (
    Array,
    Scalar,
    assign,
    device,
    fetch,
    is_complex,
    is_writable,
    namespace,
    to_like,
)
from ..vectors import inner, scale
from . import Basis, Coefficients, Remainder, Storage, remainder

FIRST_CAPACITY = 8
#: Each vector is copied twice on average, and at most a third of the matrix stands empty.
GROWTH = 1.5


def _rolled(x: np.ndarray, shift: int) -> np.ndarray:
    return np.roll(x, shift) if shift else x  # On a small problem it would be a sixth of a step.


class Rows(Basis):
    """With a window the matrix is a ring: a new vector takes the row of the oldest."""

    def __init__(self, storage: Storage) -> None:
        super().__init__(storage)
        self._matrix: Array = None
        self._count = 0
        self._oldest = 0
        self._writable = True

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> Array:
        return self._matrix[(self._oldest + index) % self._count, :]

    def append(self, x: Array, factor: float = 1.0) -> None:
        if self._count == self.storage.window:
            self._oldest = (self._oldest + 1) % self._count
        else:
            if self._matrix is None or self._count == self._matrix.shape[0]:
                self._grow(x)
            self._count += 1
        self._store((self._oldest - 1) % self._count, x, factor)

    def expand(self, y: Coefficients, a: float, x: Array) -> Array:
        if not len(y):
            return scale(a, x)
        y = _rolled(np.asarray(y), self._oldest)
        y = y if self._writable else np.pad(y, (0, self._used - len(y)))
        return self._add(to_like(y, x), 1.0, scale(a, x))

    def products(self, *columns: Array) -> np.ndarray:
        found = np.array(fetch(*map(self._project, columns)))
        return np.roll(found[:, : self._count], -self._oldest, axis=1)

    def _block_gram_schmidt(self, w: Array, scalars: tuple[Scalar, ...]) -> Remainder:
        first = self._project(w)
        w = self._add(first, -1.0, scale(1.0, w))
        second = self._project(w)
        w = self._add(second, -1.0, w)
        h, correction, square, *rest = fetch(first, second, inner(w, w), *scalars)
        return remainder(w, _rolled((h + correction)[: self._count], -self._oldest), square, rest)

    def _grow(self, x: Array) -> None:
        bounds = [n for n in (self.storage.window, self.storage.limit) if n and n > self._count]
        capacity = min([max(FIRST_CAPACITY, int(GROWTH * self._count)), *bounds])
        xp, self._writable = namespace(x), is_writable(x)
        new = xp.empty if self._writable else xp.zeros
        matrix = new((capacity, x.shape[0]), dtype=x.dtype, device=device(x))
        if self._count:
            matrix = assign(matrix, (slice(0, self._count), ...), self._matrix)
        self._matrix = matrix

    @property
    def _used(self) -> int:
        """The rows in a product. JAX compiles for each shape, so there the empty ones count too."""
        return self._count if self._writable else int(self._matrix.shape[0])

    def _store(self, row: int, x: Array, factor: float) -> None:
        self._matrix = assign(self._matrix, (row, ...), factor * x)

    def _project(self, w: Array) -> Array:
        """Return the inner product of each row with `w`."""
        rows, xp = self._matrix[: self._used, :], namespace(w)
        return xp.conj(rows @ xp.conj(w)) if is_complex(w) else rows @ w

    def _add(self, h: Array, sign: float, w: Array) -> Array:
        """Return w + sign Σ h[j] row[j], for which `w` may be overwritten."""
        return w + (sign * h) @ self._matrix[: h.shape[0], :]
