"""A basis in 16 bits, as in compressed-basis GMRES (Aliaga et al., IJHPCA 37, 2023).

Each vector is held as whole numbers and one scale, except the newest, which is not rounded. The
arithmetic has the vectors' own precision. Gram-Schmidt reads the basis twice, as `cpu` explains.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from .. import row_kernels
from ..arrays import Array, Scalar, cast, fetch, is_complex, namespace
from ..vectors import combine, inner, scale
from . import MAX_CANCELLATION, Basis, Coefficients, Remainder, Storage

LARGEST = 32767
#: On the CPU, room is made for this many vectors at a time.
SLAB = 4


class Rows(Basis):
    """The method, with products in the array API. A subclass has kernels for the last three."""

    def __init__(self, storage: Storage) -> None:
        super().__init__(storage)
        earlier = storage.window and storage.window - 1
        self._packed: deque[Array] = deque(maxlen=earlier)
        self._scales: deque[float] = deque(maxlen=earlier)
        self._newest: Array = None

    def __len__(self) -> int:
        return len(self._packed) + (self._newest is not None)

    def __getitem__(self, index: int) -> Array:
        if (index := index % len(self)) == len(self._packed):
            return self._newest
        return scale(self._scales[index], self._widened(self._packed[index]))

    def append(self, x: Array, factor: float = 1.0) -> None:
        if self._newest is not None:
            packed, unit = self._pack(self._newest)
            self._packed.append(packed)
            self._scales.append(unit)
        self._newest = scale(factor, x)

    def expand(self, y: Coefficients, a: float, x: Array) -> Array:
        if not len(y):
            return scale(a, x)
        return self._add(np.pad(y, (0, len(self) - len(y))) * self._units, a, x, None)[0]

    def products(self, *columns: Array) -> np.ndarray:
        return np.asarray(self._project(*columns) * self._units)

    @property
    def _units(self) -> np.ndarray:
        return np.array([*self._scales, 1.0])

    def _block_gram_schmidt(self, w: Array, scalars: tuple[Scalar, ...]) -> Remainder:
        w, h, square = self._pass(w)
        if np.linalg.norm(h) > MAX_CANCELLATION * float(square) ** 0.5:
            w, correction, square = self._pass(w)
            h += correction
        return Remainder(
            w, h, float(square) ** 0.5, [x.item() for x in fetch(*scalars)] if scalars else []
        )

    def _pass(self, w: Array) -> tuple[Array, np.ndarray, Scalar]:
        """Make the first pass for `w`, and the second for the newest vector."""
        h, defect = self.products(w, self._newest)
        h[-1] -= defect[:-1].conj() @ h[:-1]  # The coefficient on the newest vector as it will be.
        self.storage.losses.append(float(abs(defect[:-1]).max(initial=0)))
        out, square = self._add(-h * self._units, 1.0, w, -(defect * self._units)[:-1])
        return out, h, square

    def _widened(self, packed: Array) -> Array:
        if not is_complex(self._newest):
            return cast(packed, self._newest.dtype)
        real, imag = (cast(packed[n, :], self._newest.dtype) for n in (0, 1))
        return real + 1j * imag

    def _pack(self, x: Array) -> tuple[Array, float]:
        """Return `x` as whole numbers, and their unit."""
        xp = namespace(x)
        parts = xp.stack([xp.real(x), xp.imag(x)]) if is_complex(x) else x
        unit = (float(xp.max(xp.abs(parts))) if x.shape[0] else 0.0) / LARGEST or 1.0
        return xp.astype(xp.round(parts / unit), xp.int16), unit

    def _project(self, *columns: Array) -> np.ndarray:
        """Return a row for each of `columns`: its inner products with the whole numbers."""
        rows = (*self._packed, None)
        wide = (self._newest if packed is None else self._widened(packed) for packed in rows)
        return np.reshape(
            fetch(*(inner(row, w) for row in wide for w in columns)), (len(self), -1)
        ).T

    def _add(self, y: np.ndarray, a: float, x: Array, t: np.ndarray | None) -> tuple[Array, Scalar]:
        """As `row_kernels.add`."""
        out, correction = scale(a, x), scale(0.0, x)
        for j, row in enumerate(map(self._widened, self._packed)):
            out = combine(1.0, out, y.item(j), row)
            correction = correction if t is None else combine(1.0, correction, t.item(j), row)
        self._newest = combine(1.0, self._newest, 1.0, correction)
        out = combine(1.0, out, y.item(-1), self._newest)
        return out, 0.0 if t is None else fetch(inner(out, out))[0].real


class CpuRows(Rows):
    """Compiled kernels read the whole numbers directly."""

    _spare: Array = ()

    def _addresses(self) -> list[int]:
        self._newest = np.require(self._newest, requirements=["C", "A", "W"])
        return [row.ctypes.data for row in (*self._packed, self._newest)]

    def _pack(self, x: Array) -> tuple[Array, float]:
        if not len(self._spare):  # A large allocation gets huge pages, and so few faults.
            self._spare = np.empty((min(SLAB, self.storage.window or SLAB), x.size), np.int16)
        packed, self._spare = self._spare[0], self._spare[1:]
        return packed, row_kernels.pack(np.ascontiguousarray(x), packed, LARGEST)

    def _project(self, *columns: Array) -> np.ndarray:
        return row_kernels.project(
            self._addresses(), *map(np.ascontiguousarray, columns), short=True
        )

    def _add(self, y: np.ndarray, a: float, x: Array, t: np.ndarray | None) -> tuple[Array, Scalar]:
        return row_kernels.add(self._addresses(), y, a, np.ascontiguousarray(x), t, short=True)
