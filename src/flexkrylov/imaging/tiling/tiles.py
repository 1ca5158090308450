"""Overlapping tiles, and blending them into a result that is written once, cell by cell.

The cells partition the image. A tile's result covers its own cell and fades out over the start of
the cells after it, so in raster order a cell is complete as soon as its own tile is. A tile reads
a halo beyond all that, where its result is too poor to use.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array

Box = tuple[slice, ...]
Index = tuple[int, ...]

#: The width of a fade in pixels. Tiles differ by a fraction of the noise, so it can be short.
FADE = 12


def within(box: Box, outer: Box) -> Box:
    """Return `box` relative to the corner of `outer`."""
    return tuple(
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, outer, strict=True)
    )


def extent(box: Box) -> tuple[int, ...]:
    """Return the shape of `box`."""
    return tuple(part.stop - part.start for part in box)


@dataclass(frozen=True)
class Tiling:
    """An image of `shape`, cut into `counts` cells along each axis."""

    shape: tuple[int, ...]
    counts: tuple[int, ...]
    halo: tuple[int, ...]

    def __len__(self) -> int:
        return math.prod(self.counts)

    def __iter__(self) -> Iterator[Index]:
        return itertools.product(*map(range, self.counts))

    @property
    def largest(self) -> tuple[int, ...]:
        """A shape that no tile's window exceeds."""
        axes = zip(self.shape, self.counts, self.halo, strict=True)
        return tuple(min(n, math.ceil(n / c) + FADE + min(c - 1, 2) * h) for n, c, h in axes)

    def cell(
        self, index: Index, before: Iterable[int] = (0, 0, 0), after: Iterable[int] = (0, 0, 0)
    ) -> Box:
        """Return a cell, widened by `before` and `after` as far as the image goes."""
        axes = zip(index, self.shape, self.counts, before, after, strict=False)
        return tuple(
            slice(max(n * i // c - b, 0), min(n * (i + 1) // c + a, n)) for i, n, c, b, a in axes
        )

    def window(self, index: Index) -> Box:
        """Return what a tile reads."""
        return self.cell(index, self.halo, (h + FADE for h in self.halo))

    def contributors(self, index: Index) -> list[Index]:
        """Return the tiles that have a share in a cell, its own last."""
        return list(itertools.product(*(range(max(i - 1, 0), i + 1) for i in index)))

    def shares(self, index: Index, result: Array, axes: tuple[int, ...]) -> dict[Index, Array]:
        """Cut a tile's `result` into its weighted share of each cell; `axes` are the tiled ones."""
        window, xp = self.window(index), arrays.namespace(result)
        pieces = {}
        for cell in itertools.product(
            *(range(i, min(i + 2, c)) for i, c in zip(index, self.counts, strict=True))
        ):
            box = tuple(
                part if j == i else slice(part.start, part.start + FADE)
                for part, i, j in zip(self.cell(cell), index, cell, strict=True)
            )
            piece = result[_on_axes(within(box, window), axes, result.ndim)]
            for axis, i, j, length in zip(axes, index, cell, extent(box), strict=True):
                if j:
                    rise = np.minimum((np.arange(length) + 0.5) / FADE, 1)
                    weight = arrays.to_like(rise if j == i else 1 - rise, piece)
                    piece = piece * xp.reshape(weight, (-1, *[1] * (result.ndim - axis - 1)))
            pieces[cell] = piece
        return pieces


def blend(shares: list[Array]) -> Array:
    """Return a cell from its shares, in the order of `Tiling.contributors`. Uses up the last."""
    *others, cell = shares
    for share in others:
        cell = arrays.assign(cell, tuple(slice(0, n) for n in share.shape), share, add=True)
    return cell


def _on_axes(box: Box, axes: tuple[int, ...], ndim: int) -> Box:
    parts = dict(zip(axes, box, strict=True))
    return tuple(parts.get(axis, slice(None)) for axis in range(ndim))
