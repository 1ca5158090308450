"""The basis of `half` on a card. Its kernels are given a table of the vectors' addresses."""

from __future__ import annotations

import functools
from typing import Any

import cupy
import numpy as np

from ..arrays import Array, Scalar, to_host, to_like
from ..compiler.cuda.source import real_type
from ..vectors import inner
from . import half
from .cuda import BLOCK, GROUP, MAX_THREADS

SOURCE = """
extern "C" __global__ void fk_half_project(
    const short* const* rows, const T* newest, const T* a, const T* b, T* sums, long long n,
    int count) {
  const int thread = blockIdx.x * blockDim.x + threadIdx.x, threads = gridDim.x * blockDim.x;
  const int first = blockIdx.y * GROUP;
  T on_a[GROUP] = {}, on_b[GROUP] = {};
  for (long long i = thread; i < n; i += threads) {
    const T ai = a[i], bi = b[i];
    #pragma unroll
    for (int j = 0; j < GROUP; j++) {
      const T x = first + j < count - 1 ? T(rows[first + j][i]) : newest[i];
      on_a[j] += x * ai;
      on_b[j] += x * bi;
    }
  }
  #pragma unroll
  for (int j = 0; j < GROUP; j++) {
    if (first + j < count) {
      sums[(long long)(first + j) * threads + thread] = on_a[j];
      sums[(long long)(count + first + j) * threads + thread] = on_b[j];
    }
  }
}

extern "C" __global__ void fk_half_add(
    const short* const* rows, T* newest, const T* w, const T* y, T* out, T factor, long long n,
    int count) {
  const long long i = (long long)blockIdx.x * blockDim.x + threadIdx.x;
  if (i >= n) return;
  T along = 0, correction = 0;
  for (int j = 0; j < count - 1; j++) {
    const T x = T(rows[j][i]);
    along += y[j] * x;
    correction += y[count + j] * x;
  }
  newest[i] += correction;
  out[i] = factor * w[i] + along + y[count - 1] * newest[i];
}
"""


@functools.cache
def _kernels(dtype: np.dtype[Any]) -> tuple[cupy.RawKernel, ...]:
    code = f"typedef {real_type(dtype)} T;\n#define GROUP {GROUP}\n{SOURCE}"
    return tuple(cupy.RawKernel(code, name) for name in ("fk_half_project", "fk_half_add"))


class Rows(half.Rows):
    """For real vectors."""

    _table: Array = None

    def append(self, x: Array, factor: float = 1.0) -> None:
        super().append(x, factor)
        self._table = cupy.asarray([0, *(row.data.ptr for row in self._packed)], np.uint64)[1:]

    def _project(self, *columns: Array) -> np.ndarray:
        x, count = self._newest, len(self)
        blocks, found = min(-(-x.size // BLOCK), MAX_THREADS // BLOCK), []
        for n in range(0, len(columns), 2):
            a, b = (
                cupy.ascontiguousarray(w, x.dtype) for w in (*columns[n : n + 2], columns[n])[:2]
            )
            sums = cupy.empty((2 * count, blocks * BLOCK), x.dtype)
            arguments = self._table, x, a, b, sums, np.int64(x.size), np.int32(count)
            _kernels(x.dtype)[0]((blocks, -(-count // GROUP)), (BLOCK,), arguments)
            found.append(to_host(sums @ cupy.ones(blocks * BLOCK, x.dtype)))
        return np.reshape(found, (-1, count))[: len(columns)].astype(float)

    def _add(self, y: np.ndarray, a: float, x: Array, t: np.ndarray | None) -> tuple[Array, Scalar]:
        w = cupy.ascontiguousarray(x, self._newest.dtype)
        out, numbers = cupy.empty_like(w), to_like(np.append(y, 0 * y if t is None else t), w)
        sizes = w.dtype.type(a), np.int64(w.size), np.int32(len(self))
        arguments = self._table, self._newest, w, numbers, out, *sizes
        _kernels(w.dtype)[1]((-(-w.size // BLOCK),), (BLOCK,), arguments)
        return out, 0.0 if t is None else float(inner(out, out))
