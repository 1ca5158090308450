"""The plain basis on a card, with the two reads of the basis that `cpu` explains.

Complex vectors take two whole passes, with each block product as one cuBLAS call.
"""

from __future__ import annotations

import functools
from typing import Any

import cupy
import cupy.cublas
import numpy as np

from ..arrays import Array, Scalar, fetch, is_complex
from ..compiler.cuda.source import real_type
from ..vectors import inner
from . import MAX_CANCELLATION, Remainder, plain, remainder

BLOCK = 256
#: A thread of the projection sums for this many rows, over every `MAX_THREADS`-th column.
GROUP, MAX_THREADS = 8, 1 << 15

SOURCE = """
extern "C" __global__ void fk_project(
    const T* rows, const T* w, T* sums, long long n, int count, int newest) {
  const int thread = blockIdx.x * blockDim.x + threadIdx.x, threads = gridDim.x * blockDim.x;
  const int first = blockIdx.y * GROUP;
  T on_w[GROUP] = {}, on_newest[GROUP] = {};
  for (long long i = thread; i < n; i += threads) {
    const T a = w[i], b = rows[newest * n + i];
    #pragma unroll
    for (int j = 0; j < GROUP; j++) {
      const T x = first + j < count ? rows[(first + j) * n + i] : T(0);
      on_w[j] += x * a;
      on_newest[j] += x * b;
    }
  }
  #pragma unroll
  for (int j = 0; j < GROUP; j++) {
    if (first + j < count) {
      sums[(long long)(first + j) * threads + thread] = on_w[j];
      sums[(long long)(count + first + j) * threads + thread] = on_newest[j];
    }
  }
}

extern "C" __global__ void fk_update(
    T* rows, const T* w, const T* h, T* out, long long n, int count, int newest) {
  const long long i = (long long)blockIdx.x * blockDim.x + threadIdx.x;
  if (i >= n) return;
  T along = 0, defect = 0, last = h[newest];
  for (int j = 0; j < count; j++) {
    if (j == newest) continue;
    const T x = rows[j * n + i];
    along += h[j] * x;
    defect += h[count + j] * x;
    last -= h[count + j] * h[j];
  }
  const T corrected = rows[newest * n + i] - defect;
  rows[newest * n + i] = corrected;
  out[i] = w[i] - along - last * corrected;
}
"""


@functools.cache
def _kernels(dtype: np.dtype[Any]) -> tuple[cupy.RawKernel, ...]:
    code = f"typedef {real_type(dtype)} T;\n#define GROUP {GROUP}\n{SOURCE}"
    return tuple(cupy.RawKernel(code, name) for name in ("fk_project", "fk_update"))


class Rows(plain.Rows):
    """The transpose of the C-ordered rows is the column-major matrix that cuBLAS expects."""

    def _block_gram_schmidt(self, w: Array, scalars: tuple[Scalar, ...]) -> Remainder:
        if is_complex(w):
            return super()._block_gram_schmidt(w, scalars)
        first = self._pass(cupy.ascontiguousarray(w, self._matrix.dtype), scalars)
        if np.linalg.norm(first.coefficients) <= MAX_CANCELLATION * first.norm:
            return first
        second = self._pass(first.vector, ())
        return second._replace(
            coefficients=first.coefficients + second.coefficients, scalars=first.scalars
        )

    def _pass(self, w: Array, scalars: tuple[Scalar, ...]) -> Remainder:
        """Make the first pass for `w`, and the second for the newest vector."""
        (project, update), count = _kernels(w.dtype), self._count
        newest, blocks = (self._oldest - 1) % count, -(-w.size // BLOCK)
        sizes, wide = (
            (np.int64(w.size), np.int32(count), np.int32(newest)),
            min(blocks, MAX_THREADS // BLOCK),
        )
        sums, out = cupy.empty((2, count, wide * BLOCK), w.dtype), cupy.empty_like(w)
        project((wide, -(-count // GROUP)), (BLOCK,), (self._matrix, w, sums, *sizes))
        ones = cupy.ones(wide * BLOCK, w.dtype)
        products = cupy.empty(2 * count, w.dtype)
        cupy.cublas.gemv("T", 1.0, sums.reshape(2 * count, -1).T, ones, 0.0, products)
        update((blocks,), (BLOCK,), (self._matrix, w, products, out, *sizes))
        both, square, *rest = fetch(products, inner(out, out), *scalars)
        h, defect = both.reshape(2, count)
        defect[newest] = 0
        h[newest] -= defect @ h
        return remainder(out, np.roll(h, -self._oldest), square, rest)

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
