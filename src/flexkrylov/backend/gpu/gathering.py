"""Cutting blocks out of an array on a card, or adding them together, in one launch."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import cupy
import numpy as np

from ..arrays import Array
from .launching import BLOCK, c_type, preamble
from .trials import tried

SOURCE = """
extern "C" __global__ void fk_gather(
    const T* __restrict__ x, const I* t0, const I* t1, const I* t2, T* __restrict__ out,
    int r0, int n0, int r1, int n1, int r2, int n2) {
  const long long at = (long long)blockIdx.x * BLOCK + threadIdx.x;
  if (at >= (long long)n0 * n1 * n2) return;
  const int i2 = at % n2, i1 = at / n2 % n1, i0 = at / n2 / n1;
  T sum = 0;
  for (int a = 1; a < r0; a++) for (int b = 1; b < r1; b++) for (int c = 1; c < r2; c++) {
    const long long p = t0[a * n0 + i0], q = t1[b * n1 + i1], s = t2[c * n2 + i2];
    if (p >= 0 && q >= 0 && s >= 0) sum += x[p + q + s];
  }
  out[(long long)t0[i0] + t1[i1] + t2[i2]] = sum;
}
"""


class Gather:
    """out[i, j, k] = Σ x[tables[0][a, i] + tables[1][b, j] + tables[2][c, k]], over a, b and c.

    The tables hold offsets into the flat x, and a negative one stands for no term. The place in
    `out` is likewise the sum of one of `places` for each axis.
    """

    def __init__(
        self, tables: Sequence[np.ndarray], places: Sequence[np.ndarray], shape: tuple[int, ...]
    ) -> None:
        missing = 3 - len(tables)
        rows = [np.zeros((2, 1), int)] * missing + list(
            map(np.vstack, zip(places, tables, strict=True))
        )
        small = max(int(abs(row).max()) for row in rows) < 2**31
        self._tables = [cupy.asarray(row, np.int32 if small else np.int64) for row in rows]
        self._shape = shape

    def __call__(self, x: cupy.ndarray) -> cupy.ndarray:
        """Return the sums for `x`."""
        if gather := _gathering(x.dtype, self._tables[0].dtype):
            return gather(x, self._tables, self._shape)
        return _plainly(cupy, x, self._tables, self._shape)


def _plainly(xp: Any, x: Array, tables: Sequence[Array], shape: tuple[int, ...]) -> Array:
    out, flat = xp.zeros(math.prod(shape), x.dtype), x.ravel()
    places = sum(xp.ix_(*(table[0] for table in tables)))
    for rows in itertools.product(*(table[1:] for table in tables)):
        p, q, s = xp.ix_(*rows)
        present = (p >= 0) & (q >= 0) & (s >= 0)
        out[places] += xp.where(present, flat[present * (p + q + s)], 0)
    return out.reshape(shape)


class _Gathering:
    def __init__(self, dtype: np.dtype[Any], index: np.dtype[Any]) -> None:
        self._dtype, self._index = dtype, index
        code = f"{preamble(dtype)}typedef {c_type(index)} I;{SOURCE}"
        self.kernels = [cupy.RawKernel(code, "fk_gather")]

    def __call__(self, x: Array, tables: Sequence[Array], shape: tuple[int, ...]) -> Array:
        out = cupy.empty(shape, x.dtype)
        sizes = (np.int32(n) for table in tables for n in table.shape)
        arguments = cupy.ascontiguousarray(x), *tables, out, *sizes
        self.kernels[0]((-(-out.size // BLOCK),), (BLOCK,), arguments)
        return out

    def trial(self, rng: np.random.Generator) -> Iterator[tuple[Array, np.ndarray]]:
        x, shape = rng.normal(size=30).astype(self._dtype), (5, 6, 11)
        tables = [
            np.vstack([step * np.arange(n), rng.integers(-1, 10, (2, n))]).astype(self._index)
            for n, step in zip(shape, (66, 11, 1), strict=True)
        ]
        found = self(cupy.asarray(x), list(map(cupy.asarray, tables)), shape)
        yield found, _plainly(np, x, tables, shape)


_gathering = tried("copies")(_Gathering)
