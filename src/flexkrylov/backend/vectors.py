"""Operations on long vectors. None changes its arguments, and only `norm` waits for the device."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .arrays import Array, Scalar, card_module, flat, is_complex, is_cupy, namespace, numbers
from .compiler.dispatch import compiled_from, is_compiled
from .compiler.fusion import fused

# Unlike `dot`, it does not warn of a square that overflows. Unwrapped, it costs half as much.
_vdot = getattr(np.vdot, "__wrapped__", np.vdot)
#: NumPy makes one or two passes quicker than a kernel starts, up to this many times the size from
#: which longer formulas are compiled.
SHORT = 4


def _is_short(x: Array) -> bool:
    """Say whether `x` is so short a NumPy vector that each Python call counts."""
    return type(x) is np.ndarray and x.size < SHORT * compiled_from()


def combine(a: Scalar, x: Array, b: Scalar, y: Array) -> Array:
    """Return a x + b y."""
    unit = type(a) is float and a == 1
    if _is_short(x):
        if unit and type(b) is float and abs(b) == 1:
            return x + y if b > 0 else x - y
        return x + y * b if unit else x * a + y * b
    return _subtract_multiple(x, -b, y) if unit and type(b) is float else _combine(x, y, a, b)


def subtract_multiple(x: Array, a: Scalar, y: Array) -> Array:
    """Return x − a y. On a card, negating `a` would be a launch of its own."""
    return x - y * a if _is_short(x) else _subtract_multiple(x, a, y)


@fused
def _subtract_multiple(_: Any, x: Array, a: Scalar, y: Array) -> Array:
    return x - a * y


def copied(x: Array) -> Array:
    """Return a copy of `x`."""
    return x.copy() if _is_short(x) else scale(1.0, x)


def scale(a: Scalar, x: Array) -> Array:
    """Return a x."""
    return x * a if _is_short(x) else multiply(x, a)


@fused
def _combine(_: Any, x: Array, y: Array, a: Scalar, b: Scalar) -> Array:
    return a * x + b * y


def multiply(x: Array, y: Array) -> Array:
    """Return the element-wise product."""
    return x * y if _is_short(x) and getattr(y, "dtype", x.dtype) == x.dtype else _multiply(x, y)


@fused
def _multiply(_: Any, x: Array, y: Array) -> Array:
    return x * y


@fused
def plus_product(_: Any, x: Array, a: Array, b: Array) -> Array:
    """Return x + a b, element by element."""
    return x + a * b


@fused
def squared_magnitudes(m: Any, z: Array) -> Array:
    """Return |z|², which is real."""
    return m.abs2(z)


@fused
def at_least(m: Any, x: Array, floor: Array) -> Array:
    """Return max(x, floor). The `clip` of the standard is boolean indexing on CuPy."""
    return m.maximum(x, floor)


@fused
def at_most(m: Any, x: Array, ceiling: Array) -> Array:
    """Return min(x, ceiling)."""
    return m.minimum(x, ceiling)


@fused
def clipped(m: Any, x: Array, low: Array, high: Array) -> Array:
    """Return x, brought within `low` and `high`."""
    return m.minimum(m.maximum(x, low), high)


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
    # Python's numbers are quicker to work with than NumPy's.
    if type(x) is np.ndarray and (x.size < SHORT * compiled_from() or x.dtype.kind == "c"):
        return _vdot(x, y).item()
    if is_cupy(x):
        return card_module("compiler.cuda.reductions").inner(x, y)
    if is_compiled(x) and not is_complex(x):
        from .row_kernels import project

        x = np.ascontiguousarray(x)
        return float(project([x.ctypes.data], np.ascontiguousarray(y, x.dtype))[0, 0])
    with np.errstate(over="ignore"):
        return (namespace(x).conj(x) if is_complex(x) else x) @ y


def gram(rows: Sequence[Array], columns: Sequence[Array], weights: Array = None) -> Array:
    """Return Re(rowᴴ column) for each pair, row by row in a short vector, left on the device.

    Each row is first multiplied by any real `weights`, which are repeated to its length.
    """
    x, xp = rows[0], namespace(rows[0])
    if is_cupy(x):
        pairs = [(row, column) for row in rows for column in columns]
        return card_module("compiler.cuda.reductions").real_inners(pairs, weights)
    if weights is not None:
        shape = (-1, weights.shape[0]) if weights.shape != x.shape else x.shape
        rows = [flat(multiply(xp.reshape(row, shape), weights)) for row in rows]
    if is_compiled(x) and all(v.dtype == x.dtype for v in (*rows, *columns)):
        from .row_kernels import project

        # Re(xᴴy) is the inner product of the parts, side by side.
        real = x.real.dtype
        rows, columns = ([np.ascontiguousarray(v).view(real) for v in vs] for vs in (rows, columns))
        return project([row.ctypes.data for row in rows], *columns).T.ravel()
    if _is_short(x):  # Each call counts.
        return (np.array(rows).conj() @ np.array(columns).T).real.ravel()
    left = xp.stack(list(rows))
    products = (xp.conj(left) if is_complex(x) else left) @ xp.stack(list(columns)).T
    return xp.reshape(xp.real(products) if is_complex(x) else products, (-1,))


def combination(weights: Sequence[float], vectors: Sequence[Array]) -> Array:
    """Return Σ weights[j] vectors[j], in one pass."""
    return _combination(*vectors, *map(float, weights))


@fused
def _combination(_: Any, *arguments: Any) -> Array:
    count = len(arguments) // 2
    first, *rest = (arguments[count + j] * arguments[j] for j in range(count))
    return sum(rest, first)


def norm(x: Array) -> float:
    """Return ‖x‖ on the host, also where its square would leave the range of the dtype."""
    square = numbers(inner(x, x))[0].real
    if 1e-30 < square < 1e30:
        return math.sqrt(square)
    xp = namespace(x)
    largest = float(xp.max(xp.abs(x))) if x.shape[0] else 0.0
    if not 0 < largest < math.inf:
        return largest
    x = x / largest
    return largest * math.sqrt(numbers(inner(x, x))[0].real)
