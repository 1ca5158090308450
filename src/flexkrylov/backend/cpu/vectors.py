"""Vector operations in one threaded pass each; `backend.vectors` says what each does."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .. import pool
from ..arrays import Array, Scalar
from ..threads import split
from .compiler import kernel

#: Products are summed in the vectors' precision over this many elements, then in float64.
SUM_BLOCK = 2048


@kernel
def _combine(out: Array, x: Array, y: Array, a: float, b: float) -> None:
    for i in range(out.size):
        out[i] = a * x[i] + b * y[i]


@kernel
def _magnitudes(out: Array, x: Array, floor: float) -> None:
    for i in range(out.size):
        out[i] = max(abs(x[i]), floor)


@kernel
def block_inner(x: Array, y: Array) -> float:
    """Return the inner product of two short pieces, summed in their own precision."""
    total = x.dtype.type(0)
    for i in range(x.size):
        total += x[i] * y[i]
    return float(total)


@kernel
def _inner(x: Array, y: Array) -> float:
    total = 0.0
    for start in range(0, x.size, SUM_BLOCK):
        total += block_inner(x[start : start + SUM_BLOCK], y[start : start + SUM_BLOCK])
    return total


def _map(function: Callable[..., None], arrays: list[Array], *numbers: Scalar) -> Array:
    out = pool.empty(arrays[0].shape, arrays[0].dtype)
    flat = [array.ravel() for array in (out, *arrays)]
    rounded = [out.dtype.type(number) for number in numbers]
    split(lambda start, stop: function(*(x[start:stop] for x in flat), *rounded), out.size)
    return out


def combine(a: Scalar, x: Array, b: Scalar, y: Array) -> Array:
    return _map(_combine, [x, y], a, b)


def scale(a: float, x: Array) -> Array:
    return _map(lambda out, x, a: np.multiply(x, a, out=out), [x], a)


def multiply(x: Array, y: Array) -> Array:
    return _map(lambda out, x, y: np.multiply(x, y, out=out), [x, y])


def divide(x: Array, y: Array) -> Array:
    return _map(lambda out, x, y: np.divide(x, y, out=out), [x, y])


def divide_by_root(x: Array, square: Scalar) -> Array:
    return scale(square**-0.5 if square > 0 else 1.0, x)


def magnitudes(x: Array, floor: float) -> Array:
    return _map(_magnitudes, [x], floor)


def inner(x: Array, y: Array) -> Scalar:
    x, y = x.ravel(), y.ravel()
    return sum(split(lambda start, stop: _inner(x[start:stop], y[start:stop]), x.size))
