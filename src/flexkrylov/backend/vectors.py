"""Operations on long vectors. None changes its arguments, and only `norm` waits for the device."""

from __future__ import annotations

import math

import numpy as np

from .arrays import Array, Scalar, fetch, namespace
from .dispatch import kernels


def combine(a: Scalar, x: Array, b: Scalar, y: Array) -> Array:
    """Return a x + b y."""
    return kernels("vectors", x).combine(a, x, b, y)


def scale(a: complex, x: Array) -> Array:
    """Return a x."""
    return kernels("vectors", x).scale(a, x)


def multiply(x: Array, y: Array) -> Array:
    """Return the element-wise product of two arrays of one shape and dtype."""
    return kernels("vectors", x).multiply(x, y)


def divide(x: Array, y: Array) -> Array:
    """Return the element-wise quotient of two arrays of one shape and dtype."""
    return kernels("vectors", x).divide(x, y)


def divide_by_root(x: Array, square: Scalar) -> Array:
    """Return x / √Re(square) for a `square` still on the device; a copy of x unless it is > 0."""
    return kernels("vectors", x).divide_by_root(x, square)


def magnitudes(x: Array, floor: float) -> Array:
    """Return max(|x|, floor), which is real."""
    return kernels("vectors", x).magnitudes(x, floor)


def inner(x: Array, y: Array) -> Scalar:
    """Return xᴴy, left on the device."""
    return kernels("vectors", x).inner(x, y)


def norm(x: Array) -> float:
    """Return ‖x‖ on the host, also where its square would leave the range of the dtype."""
    with np.errstate(over="ignore"):
        square = float(fetch(inner(x, x))[0].real)
    if 1e-30 < square < 1e30:
        return math.sqrt(square)
    xp = namespace(x)
    largest = float(xp.max(xp.abs(x)))
    if not 0 < largest < math.inf:
        return largest
    x = x / largest
    return largest * math.sqrt(fetch(inner(x, x))[0].real)
