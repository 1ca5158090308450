"""Vector operations in the array API standard; `backend.vectors` says what each does."""

from __future__ import annotations

from ..arrays import Array, Scalar, is_complex, namespace


def combine(a: Scalar, x: Array, b: Scalar, y: Array) -> Array:
    return a * x + b * y


def scale(a: complex, x: Array) -> Array:
    return a * x


def multiply(x: Array, y: Array) -> Array:
    return x * y


def divide(x: Array, y: Array) -> Array:
    return x / y


def divide_by_root(x: Array, square: Scalar) -> Array:
    xp = namespace(x)
    square = xp.real(square) if is_complex(x) else square
    return x / xp.sqrt(xp.where(square > 0, square, xp.ones_like(square)))


def magnitudes(x: Array, floor: float) -> Array:
    xp = namespace(x)
    return xp.clip(xp.abs(x), floor, None)


def inner(x: Array, y: Array) -> Scalar:
    return (namespace(x).conj(x) if is_complex(x) else x) @ y
