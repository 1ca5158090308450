"""Sums, extremes and inner products on a card, each in one read of its arguments.

CuPy's own reductions compile CUB for seconds on first use, and are slow along short or outer axes.
They are the twins of these.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import array_api_compat.cupy as twin
import cupy
import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from ...arrays import Array
from ...gpu.launching import BLOCK, MAX_SIZE, preamble
from ...gpu.trials import tried
from .fusion import total

Axes = int | tuple[int, ...] | None

# x has the shape (outer, n, inner). Each total is taken by `lanes` threads, which lie side by side
# in a block only if its terms do in memory.
ALONG = """
extern "C" __global__ void fk_along(
    const T* __restrict__ x, T* __restrict__ out, T factor, int count, int n, int inner,
    int lanes) {
  __shared__ T each[BLOCK];
  const int slots = BLOCK / lanes, apart = inner == 1 ? 1 : slots;
  const int lane = threadIdx.x / apart % lanes;
  const unsigned at = blockIdx.x * slots + (inner == 1 ? threadIdx.x / lanes : threadIdx.x % slots);
  T total = NONE;
  if (at < count) {
    x += at / inner * n * inner + at % inner;
    #pragma unroll 4
    for (unsigned k = lane; k < n; k += lanes) total = both(total, x[k * inner]);
  }
  if (lanes > 1) {
    each[threadIdx.x] = total;
    __syncthreads();
    if (lane == 0)
      for (int k = 1; k < lanes; k++) total = both(total, each[threadIdx.x + k * apart]);
  }
  if (lane == 0 && at < count) out[at] = factor * total;
}
"""


class _Along:
    def __init__(self, kind: str, dtype: np.dtype[Any]) -> None:
        self._kind, self._dtype = kind, dtype
        self.kernels = [cupy.RawKernel(preamble(dtype, kind) + ALONG, "fk_along")]

    def __call__(self, x: Array, first: int, stop: int, factor: float) -> Array:
        """Return `factor` times the total over the axes from `first` to `stop`, which stay."""
        n, inner = math.prod(x.shape[first:stop]), math.prod(x.shape[stop:])
        out = cupy.empty(x.shape[:first] + (1,) * (stop - first) + x.shape[stop:], x.dtype)
        lanes = min(1 << max(n.bit_length() - 4, 0), BLOCK if inner == 1 else BLOCK // 16)
        sizes = map(np.int32, (out.size, n, inner, lanes))
        arguments = cupy.ascontiguousarray(x), out, x.dtype.type(factor), *sizes
        self.kernels[0]((-(-out.size * lanes // BLOCK),), (BLOCK,), arguments)
        return out

    def trial(self, rng: np.random.Generator) -> Iterator[tuple[Array, np.ndarray]]:
        x = rng.normal(1, 1, (3, 40, 70)).astype(self._dtype)
        for axis in range(3):
            yield self(cupy.asarray(x), axis, axis + 1, 2.0), 2 * getattr(np, self._kind)(x, axis)


_along = tried("totals")(_Along)


def reduced(name: str, x: Array, /, *, axis: Axes = None, keepdims: bool = False) -> Array:
    """Return the "sum", "mean", "max" or "min" of `x`, as the standard's function does."""
    kind = "sum" if name == "mean" else name
    axes, out = range(x.ndim) if axis is None else sorted(normalize_axis_tuple(axis, x.ndim)), None
    if x.dtype.char in "fd" and axes and 0 < x.size <= MAX_SIZE:
        count = math.prod(x.shape[a] for a in axes)
        factor = 1 / count if name == "mean" else 1.0
        if count == x.size:
            out = cupy.empty((1,) * x.ndim, x.dtype)
            out = out if total(kind, _total, (x, factor), out) else None
        elif along := _along(kind, x.dtype):
            out = x
            for first, stop in _runs(axes):
                out, factor = along(out, first, stop, factor), 1.0
    if out is None:
        return getattr(twin, name)(x, axis=axis, keepdims=keepdims)
    return out if keepdims else out.reshape([n for a, n in enumerate(x.shape) if a not in axes])


def _runs(axes: Sequence[int]) -> Iterator[tuple[int, int]]:
    """Return the first and the end of each run of neighbours among the ascending `axes`."""
    firsts, ends = (
        (a for a in axes if a - 1 not in axes),
        (a + 1 for a in axes if a + 1 not in axes),
    )
    return zip(firsts, ends, strict=True)


def counted(name: str, x: Array, /, **keywords: Any) -> Array:
    """Return "any", "all" or "count_nonzero" of `x`, as the standard's function does."""
    kind, letter = {"any": ("max", "?"), "all": ("min", "?"), "count_nonzero": ("sum", "q")}[name]
    out = cupy.empty((), letter)
    if x.dtype == bool and not keywords and total(kind, _total, (x, 1.0), out, "dD"):
        return out
    return getattr(twin, name)(x, **keywords)


def _total(_: Any, x: Array, factor: float) -> Array:
    return x * factor


def largest_size(x: Array) -> Array:
    """Return max |x|, for a real `x`."""
    out = cupy.empty((), x.dtype)
    return out if total("max", _size, (x,), out) else twin.max(abs(x))


def _size(_: Any, x: Array) -> Array:
    return abs(x)


def inner(x: Array, y: Array) -> Array:
    """Return xᴴy."""
    out = cupy.empty((), x.dtype)
    if total("sum", _inner if x.dtype.kind == "f" else _complex_inner, (x, y), out):
        return out
    from cupy import cublas

    # cuBLAS is given bare pointers and a C int, so a strided or very long vector would be misread.
    dot = cublas.dot if x.dtype.kind == "f" else cublas.dotc
    parts = (slice(first, first + MAX_SIZE) for first in range(0, x.size, MAX_SIZE))
    products = (dot(*(cupy.ascontiguousarray(v[part]) for v in (x, y))) for part in parts)
    return sum(products, cupy.zeros((), x.dtype))


def _inner(_: Any, x: Array, y: Array) -> Array:
    return x * y


def _complex_inner(m: Any, x: Array, y: Array) -> Array:
    return m.conj(x) * y


def real_inners(pairs: Sequence[tuple[Array, Array]], weights: Array = None) -> Array:
    """Return Re(xᴴy) for `pairs` of vectors, which are read once; `weights` as in `gram`."""
    vectors = {id(v): v for pair in pairs for v in pair}
    if weights is not None:
        vectors = {key: v.reshape(-1, weights.size) for key, v in vectors.items()}
    numbers, weights = (
        {key: n for n, key in enumerate(vectors)},
        1.0 if weights is None else weights,
    )
    formula = _products(tuple([(numbers[id(x)], numbers[id(y)]) for x, y in pairs]))
    out = cupy.empty(len(pairs), pairs[0][0].dtype.char.lower())
    if total("sum", formula, (*vectors.values(), weights), out):
        return out
    return cupy.stack([inner(x, (weights * vectors[id(y)]).ravel()).real for x, y in pairs])


@functools.cache
def _products(pairs: tuple[tuple[int, int], ...]) -> Callable[..., Any]:
    def inners(m: Any, *arguments: Any) -> tuple[Array, ...]:
        return tuple(m.dot(arguments[i], arguments[j]) * arguments[-1] for i, j in pairs)

    return inners
