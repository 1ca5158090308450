"""Element-wise formulas that are written once, and pass over memory once on each device."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from . import pool
from .arrays import Array, is_cupy, is_numpy, namespace, to_like
from .threads import split

#: On the CPU a formula is applied to pieces of this many elements, whose temporaries stay in cache.
PIECE = 1 << 16


def fused(formula: Callable[..., Any]) -> Callable[..., Any]:
    """Turn `formula(m, *arguments)` into a function of the arguments.

    They are numbers and real arrays of one dtype, which broadcast to the first, an array. The
    formula may use arithmetic, comparisons, and `m.maximum`, `m.minimum`, `m.sqrt` and `m.where`.
    It returns a new array, or a tuple of them.
    """

    @functools.wraps(formula)
    def apply(*arguments: Any) -> Any:
        first = arguments[0]
        if is_cupy(first):
            from .cuda import fusion

            return fusion.apply(formula, arguments)
        if is_numpy(first):
            large = first.size > 2 * PIECE
            return _in_pieces(formula, arguments) if large else formula(np, *arguments)
        return formula(_Standard(first), *arguments)

    return apply


class _Standard:
    """A library's namespace. Not every library takes a number in `maximum` and `minimum`."""

    def __init__(self, like: Array) -> None:
        self._xp = xp = namespace(like)
        self.sqrt, self.where = xp.sqrt, xp.where

    def maximum(self, x: Array, y: Any) -> Array:
        return self._xp.maximum(x, to_like(y, x))

    def minimum(self, x: Array, y: Any) -> Array:
        return self._xp.minimum(x, to_like(y, x))


def _in_pieces(formula: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    first: Array = arguments[0]
    row = first.size // len(first)
    cut = [np.ndim(a) == first.ndim and len(a) > 1 for a in arguments]

    def of(rows: slice) -> Any:
        return formula(np, *(a[rows] if c else a for a, c in zip(arguments, cut, strict=True)))

    trial = of(slice(0, 0))
    several = isinstance(trial, tuple)
    results = [pool.empty(first.shape, first.dtype) for _ in (trial if several else [trial])]
    step, errors = max(PIECE // row, 1), np.geterr()

    def run(start: int, stop: int) -> None:
        with np.errstate(**errors):  # type: ignore[arg-type]
            for rows in (slice(i, min(i + step, stop)) for i in range(start, stop, step)):
                for result, piece in zip(results, of(rows) if several else [of(rows)], strict=True):
                    result[rows] = piece

    split(run, len(first), row)
    return tuple(results) if several else results[0]
