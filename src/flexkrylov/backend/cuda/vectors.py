"""Vector operations in one launch each; `backend.vectors` says what each does."""

from __future__ import annotations

import cupy
import cupy.cublas

from ..arrays import Array, Scalar

_combine = cupy.ElementwiseKernel(
    "T a, T x, T b, T y", "T out", "out = a * x + b * y", "fk_combine"
)
_divide_by_root = cupy.ElementwiseKernel(
    "T x, R square", "T out", "out = square > 0 ? x / sqrt(square) : x", "fk_divide_by_root"
)
_magnitudes = cupy.ElementwiseKernel(
    "T x, R least", "R out", "R size = abs(x); out = size < least ? least : size", "fk_magnitudes"
)


def _operand(a: Scalar, x: Array) -> Scalar:
    return a if isinstance(a, cupy.ndarray) else x.dtype.type(a)


def combine(a: Scalar, x: Array, b: Scalar, y: Array) -> Array:
    return _combine(_operand(a, x), x, _operand(b, x), y)


def scale(a: complex, x: Array) -> Array:
    return x * x.dtype.type(a)


def multiply(x: Array, y: Array) -> Array:
    return x * y


def divide(x: Array, y: Array) -> Array:
    return x / y


def divide_by_root(x: Array, square: Scalar) -> Array:
    return _divide_by_root(x, square.real)


def magnitudes(x: Array, floor: float) -> Array:
    return _magnitudes(x, floor, cupy.empty(x.shape, x.real.dtype))


def inner(x: Array, y: Array) -> Scalar:
    # cuBLAS is given bare pointers, so a strided view would be misread.
    x, y = cupy.ascontiguousarray(x), cupy.ascontiguousarray(y)
    return (cupy.cublas.dotc if x.dtype.kind == "c" else cupy.cublas.dot)(x, y)
