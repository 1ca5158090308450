"""Cutting blocks out of an array on a card, or adding them together, in one launch."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import cupy
import numpy as np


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
        self._sizes = [n for row in rows for n in row.shape]
        self._shape = shape

    def __call__(self, x: cupy.ndarray) -> cupy.ndarray:
        """Return the sums for `x`."""
        out = cupy.empty(self._shape, x.dtype)
        _kernel()(
            cupy.ascontiguousarray(x), *self._tables, *self._sizes, out, size=math.prod(self._shape)
        )
        return out


@functools.cache
def _kernel() -> cupy.ElementwiseKernel:
    return cupy.ElementwiseKernel(
        "raw T x, raw I t0, raw I t1, raw I t2, int32 r0, int32 n0, int32 r1, int32 n1, int32 r2, "
        "int32 n2",
        "raw T out",
        """
        const int i2 = i % n2, i1 = i / n2 % n1, i0 = i / n2 / n1;
        T sum = 0;
        for (int a = 1; a < r0; a++) for (int b = 1; b < r1; b++) for (int c = 1; c < r2; c++) {
          const long long p = t0[a * n0 + i0], q = t1[b * n1 + i1], s = t2[c * n2 + i2];
          if (p >= 0 && q >= 0 && s >= 0) sum += x[p + q + s];
        }
        out[(long long)t0[i0] + t1[i1] + t2[i2]] = sum;
        """,
        "fk_gather",
    )
