"""Extension of an array by reflection, and the transpose of that."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ..backend import arrays
from ..backend.arrays import Array


@dataclass(frozen=True)
class Mirror:
    """Adds `before` and `after` entries along each axis, reflecting as often as that takes."""

    shape: Sequence[int]
    before: Sequence[int]
    after: Sequence[int]

    def extend(self, x: Array) -> Array:
        """Return `x` with its reflections around it."""
        xp = arrays.namespace(x)
        for axis in range(x.ndim):
            parts = [(x[_along(axis, inner)], flip) for _, inner, flip in self._copies(axis)]
            x = xp.concat([xp.flip(p, axis=axis) if flip else p for p, flip in parts], axis=axis)
        return x

    def fold(self, y: Array) -> Array:
        """Add each entry of the extended array `y` to the entry that it is a reflection of."""
        xp = arrays.namespace(y)
        for axis, size in enumerate(self.shape):
            x = arrays.zeros((*y.shape[:axis], size, *y.shape[axis + 1 :]), y)
            for outer, inner, flip in self._copies(axis):
                part = y[_along(axis, outer)]
                part = xp.flip(part, axis=axis) if flip else part
                x = arrays.assign(x, _along(axis, inner), part, add=True)
            y = x
        return y

    def _copies(self, axis: int) -> Iterator[tuple[slice, slice, bool]]:
        """Yield where each copy lies, which entries it shows, and whether it is flipped."""
        n, before, after = self.shape[axis], self.before[axis], self.after[axis]
        edges = sorted({-before, n + after, *range(-(before // n) * n, n + after, n)})
        for low, high in itertools.pairwise(edges):
            copy, first = divmod(low, n)
            last = first + high - low
            inner = slice(n - last, n - first) if copy % 2 else slice(first, last)
            yield slice(low + before, high + before), inner, bool(copy % 2)


def _along(axis: int, part: slice) -> tuple[object, ...]:
    return (*[slice(None)] * axis, part, ...)
