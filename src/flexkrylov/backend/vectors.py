"""Operations on long vectors. None changes its arguments, and only `norm` waits for the device."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .arrays import Array, Scalar, is_complex, is_cupy, namespace, numbers
from .compiler.dispatch import compiled_from, is_compiled
from .compiler.fusion import fused


def combine(a: Scalar, x: Array, b: Scalar, y: Array) -> Array:
    """Return a x + b y."""
    if type(a) is type(b) is float and a == 1:  # For NumPy, that is one operation fewer.
        return subtract_multiple(x, -b, y)
    return _combine(x, y, a, b)


@fused
def subtract_multiple(_: Any, x: Array, a: Scalar, y: Array) -> Array:
    """Return x − a y. On a card, negating `a` would be a launch of its own."""
    return x - a * y


def scale(a: Scalar, x: Array) -> Array:
    """Return a x."""
    return multiply(x, a)


@fused
def _combine(_: Any, x: Array, y: Array, a: Scalar, b: Scalar) -> Array:
    return a * x + b * y


@fused
def multiply(_: Any, x: Array, y: Array) -> Array:
    """Return the element-wise product."""
    return x * y


@fused
def at_least(m: Any, x: Array, floor: Array) -> Array:
    """Return max(x, floor). The `clip` of the standard is boolean indexing on CuPy."""
    return m.maximum(x, floor)


@fused
def at_most(m: Any, x: Array, ceiling: Array) -> Array:
    """Return min(x, ceiling)."""
    return m.minimum(x, ceiling)


def divide_by_root(x: Array, square: Scalar) -> Array:
    """Return x / √Re(square) for a `square` still on the device; a copy of x unless it is > 0."""
    if isinstance(square, (float, complex, np.generic)):
        return scale(float(square.real) ** -0.5 if square.real > 0 else 1.0, x)
    return _divide_by_root(x, namespace(x).real(square) if is_complex(x) else square)


@fused
def _divide_by_root(m: Any, x: Array, square: Scalar) -> Array:
    return x * (1 / m.sqrt(m.where(square > 0, square, 1.0)))


def magnitudes(x: Array, floor: float) -> Array:
    """Return max(|x|, floor), which is real."""
    return _magnitudes(abs(x) if is_complex(x) else x, floor)


@fused
def _magnitudes(m: Any, x: Array, floor: float) -> Array:
    return m.maximum(abs(x), floor)


def inner(x: Array, y: Array) -> Scalar:
    """Return xᴴy, left on the device."""
    if type(x) is np.ndarray and (x.size < compiled_from() or is_complex(x)):
        product = np.vdot(x, y)  # Python's numbers are quicker to work with than NumPy's.
        return complex(product) if product.dtype.kind == "c" else float(product)
    if is_cupy(x):
        import cupy.cublas

        # cuBLAS is given bare pointers, so a strided view would be misread.
        x, y = cupy.ascontiguousarray(x), cupy.ascontiguousarray(y)
        return (cupy.cublas.dotc if is_complex(x) else cupy.cublas.dot)(x, y)
    if is_compiled(x) and not is_complex(x):
        from .row_kernels import project

        x = np.ascontiguousarray(x)
        return float(project([x.ctypes.data], np.ascontiguousarray(y, x.dtype))[0, 0])
    with np.errstate(over="ignore"):
        return (namespace(x).conj(x) if is_complex(x) else x) @ y


def norm(x: Array) -> float:
    """Return ‖x‖ on the host, also where its square would leave the range of the dtype."""
    square = numbers(inner(x, x))[0].real
    if 1e-30 < square < 1e30:
        return math.sqrt(square)
    xp = namespace(x)
    largest = float(xp.max(xp.abs(x)))
    if not 0 < largest < math.inf:
        return largest
    x = x / largest
    return largest * math.sqrt(numbers(inner(x, x))[0].real)
