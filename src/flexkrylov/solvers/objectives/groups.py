"""The groups of a term: the entries of L x that count by their common length."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.compiler.fusion import fused
from ...backend.vectors import gram, multiply
from ...errors import InputValueError

#: Groups of up to so many entries along the first axis, as a gradient's, take one pass.
FEW = 4


class Groups:
    """Those along the `axes` of an L x of `shape`. With no axes, each entry is a group."""

    def __init__(self, shape: tuple[int, ...], axes: tuple[int, ...] = ()) -> None:
        self.shape, self.axes, self.size = shape, axes, math.prod(shape[a] for a in axes)
        self.count = math.prod(shape) // self.size
        self._kept = tuple(1 if axis in axes else n for axis, n in enumerate(shape))
        self._are_rows = axes == (0,) and self.size <= FEW

    def squares(self, y: Array) -> Array:
        """Return the squared length of each group of the flat `y`."""
        return sum_of_squares(*self._parts(y))

    def cut(self, y: Array, longest: Any) -> Array:
        """Return the flat `y` with each group cut to the length `longest`."""
        first, *rest = self._parts(y)
        return self.times(y, _cut(first, longest, *rest))

    def _parts(self, y: Array) -> list[Array]:
        """Return vectors with an entry for each group, whose squares add up to its own."""
        if self.size == 1:
            return [y]
        if self._are_rows:
            return [y[n * self.count : (n + 1) * self.count] for n in range(self.size)]
        xp = arrays.namespace(y)
        squares = xp.sum(xp.reshape(sum_of_squares(y), self.shape), axis=self.axes)
        return [xp.sqrt(xp.reshape(squares, (-1,)))]

    def times(self, y: Array, factors: Array) -> Array:
        """Return the flat `y` with each group times its factor."""
        if self.size == 1:
            return multiply(y, factors)
        xp = arrays.namespace(y)
        if self._are_rows:
            return xp.reshape(multiply(xp.reshape(y, (self.size, -1)), factors), (-1,))
        return xp.reshape(xp.reshape(y, self.shape) * xp.reshape(factors, self._kept), (-1,))

    def gram(self, rows: Sequence[Array], columns: Sequence[Array], factors: Array) -> Array:
        """Return `vectors.gram`, with each group of each row times its factor."""
        if self.size == 1 or self._are_rows:
            return gram(rows, columns, factors)
        return gram([self.times(y, factors) for y in rows], columns)

    def weights(self, given: Any) -> np.ndarray:
        """Return a user's weights, flat: one for all, or for each group, or else for each entry."""
        w = arrays.to_host(arrays.as_array(given, "a term's weights"))
        if np.iscomplexobj(w) or not np.all(np.isfinite(w) & (w >= 0)):
            raise InputValueError(
                "a term's weights are negative, complex or not finite; pass numbers of 0 or more"
            )
        rest = tuple(n for axis, n in enumerate(self.shape) if axis not in self.axes)
        if w.size == 1 or w.shape in ((self.count,), rest):
            return w.astype(float).ravel()
        try:
            w = w.reshape(self.shape) if w.size == self.count * self.size else w
            w = np.broadcast_to(w.astype(float), self.shape)
        except ValueError:
            raise InputValueError(
                f"a term's weights have shape {w.shape} but its L x has shape {self.shape}; pass "
                "one for each entry of that, or for each group"
            ) from None
        largest = w.max(axis=self.axes, keepdims=True)
        return (largest if np.all(w == largest) else w).ravel()


@fused
def sum_of_squares(m: Any, first: Array, *rest: Array) -> Array:
    """Return |first|² + ..., entry by entry."""
    return sum(map(m.abs2, rest), m.abs2(first))


@fused
def _cut(m: Any, first: Array, longest: Any, *rest: Array) -> Array:
    lengths = m.sqrt(sum(map(m.abs2, rest), m.abs2(first)))
    return m.where(lengths > longest, longest / lengths, 1.0)
