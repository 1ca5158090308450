"""Taking entries of a vector and putting them back, each times a factor, in one launch."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import cupy
import numpy as np

from ..arrays import Array
from .launching import BLOCK, c_type, preamble
from .trials import tried

SOURCE = """
extern "C" __global__ void fk_indexed(
    const T* __restrict__ x, T* __restrict__ out, const I* __restrict__ places,
    const T* __restrict__ factors, bool takes, long long n) {
  const long long i = (long long)blockIdx.x * BLOCK + threadIdx.x;
  if (i >= n) return;
  out[takes ? i : places[i]] = x[takes ? places[i] : i] * (factors ? factors[i] : T(1));
}
"""


class _Indexing:
    def __init__(self, dtype: np.dtype[Any], index: np.dtype[Any]) -> None:
        self._dtype, self._index = dtype, index
        code = f"{preamble(dtype)}typedef {c_type(index)} I;{SOURCE}"
        self.kernels = [cupy.RawKernel(code, "fk_indexed")]

    def __call__(self, x: Array, out: Array, places: Array, factors: Array, takes: bool) -> Array:
        x, places = cupy.ascontiguousarray(x), cupy.ascontiguousarray(places)
        factors = None if factors is None else cupy.ascontiguousarray(factors, x.dtype)
        arguments = x, out, places, factors, np.bool(takes), places.size
        self.kernels[0]((-(-places.size // BLOCK),), (BLOCK,), arguments)
        return out

    def trial(self, rng: np.random.Generator) -> Iterator[tuple[Array, np.ndarray]]:
        x, factors = rng.normal(size=(2, 300)).astype(self._dtype)
        places = rng.permutation(len(x)).astype(self._index)
        values, out, at, times = map(cupy.asarray, (x, 0 * x, places, factors))
        yield self(values, out, at, times, True), x[places] * factors
        yield self(values, out, at, times, False), (x * factors)[np.argsort(places)]


_indexing = tried("copies")(_Indexing)


def take(x: Array, places: Array, factors: Array = None) -> Array:
    """Return the flat `x` at `places`, which lie within it, times `factors`."""
    if kernel := _kernel_for(x, places):
        return kernel(x, cupy.empty(places.shape, x.dtype), places, factors, True)
    return x[places] if factors is None else x[places] * factors


def spread(values: Array, places: Array, size: int, factors: Array = None) -> Array:
    """Return `size` zeros, with `values` times `factors` at the distinct `places`."""
    out = cupy.zeros(size, values.dtype)
    if kernel := _kernel_for(values, places):
        return kernel(values, out, places, factors, False)
    out[places] = values if factors is None else values * factors
    return out


def _kernel_for(x: Array, places: Array) -> _Indexing | None:
    return _indexing(x.dtype, places.dtype) if x.dtype.char in "fd" and places.size else None
