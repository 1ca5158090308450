"""Cutting an array into a batch of blocks, and adding them together again."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from . import pool
from .arrays import Array, assign, indices_like, is_cupy, is_numpy, namespace, zeros
from .threads import split


@dataclass(frozen=True)
class Cuts:
    """The blocks along an axis of `size`. Each is filled up with zeros to the length `side`."""

    size: int
    starts: Sequence[int]
    lengths: Sequence[int]
    side: int
    #: Whether a block that runs off the axis wraps around, or else meets zeros.
    periodic: bool

    def sources(self) -> np.ndarray:
        """Return the index of each element of each block; `size` stands for a zero."""
        steps = np.arange(self.side)
        places = np.add.outer(self.starts, steps)
        places = places % self.size if self.periodic else places
        real = (steps < np.array(self.lengths)[:, None]) & (places >= 0) & (places < self.size)
        return np.where(real, places, self.size).ravel()

    def targets(self) -> np.ndarray:
        """Return the transpose of `sources`: a row for each layer of overlap, filled up too."""
        sources = self.sources()
        order = np.argsort(sources, kind="stable")
        order = order[sources[order] < self.size]
        layers = np.arange(len(order)) - np.searchsorted(sources[order], sources[order])
        table = np.full((layers.max(initial=0) + 1, self.size), len(sources))
        table[layers, sources[order]] = order
        return table

    def runs(self) -> Iterator[tuple[int, slice, slice]]:
        """Yield the number of a block, and slices of it and of the axis that match."""
        for block, (first, length) in enumerate(zip(self.starts, self.lengths, strict=True)):
            copies = range(first // self.size, (first + length - 1) // self.size + 1)
            for shift in [copy * self.size for copy in copies] if self.periodic else [0]:
                low, high = max(first, shift), min(first + length, shift + self.size)
                if low < high:
                    yield block, slice(low - first, high - first), slice(low - shift, high - shift)


class Blocks:
    """Blocks as one array: an axis for each of `cuts`, and then the axes of a block.

    NumPy copies slices. CuPy has a kernel, and any other library gathers along each axis, so that
    their calls do not grow with the number of blocks.
    """

    def __init__(self, cuts: Sequence[Cuts], like: Array) -> None:
        self._cuts, self._ndim = cuts, len(cuts)
        self.shape = (*(len(c.starts) for c in cuts), *(c.side for c in cuts))
        if is_numpy(like):
            pieces = (
                zip(*runs, strict=True) for runs in itertools.product(*(c.runs() for c in cuts))
            )
            self._pieces = [(block + inner, outer) for block, inner, outer in pieces]
        elif is_cupy(like):
            self._cut, self._add = self._gathers()
        else:
            self._sources = [indices_like(c.sources(), like) for c in cuts]
            self._targets = [[indices_like(row, like) for row in c.targets()] for c in cuts]

    def _gathers(self) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        from .gpu.gathering import Gather

        sizes, in_image, in_blocks, sources, targets = (
            tuple(c.size for c in self._cuts),
            [],
            [],
            [],
            [],
        )
        for a, c in enumerate(self._cuts):
            in_image.append(np.arange(c.size) * math.prod(sizes[a + 1 :]))
            outer, inner = (
                np.arange(self.shape[n]) * math.prod(self.shape[n + 1 :])
                for n in (a, self._ndim + a)
            )
            in_blocks.append(np.add.outer(outer, inner).ravel())
            sources.append(np.append(in_image[a], -1)[c.sources()])
            targets.append(np.append(in_blocks[a], -1)[c.targets()])
        return Gather(sources, in_blocks, self.shape), Gather(targets, in_image, sizes)

    def cut(self, x: Array) -> Array:
        """Return the blocks of `x`."""
        if is_numpy(x):
            out = pool.zeros(self.shape, x.dtype)

            def copy(start: int, stop: int) -> None:
                for inner, outer in self._pieces[start:stop]:
                    out[inner] = x[outer]

            split(copy, len(self._pieces), out.size // max(len(self._pieces), 1))
            return out
        if is_cupy(x):
            return self._cut(x)
        xp, x = namespace(x), _with_a_zero(x)
        for axis, sources in enumerate(self._sources):
            x = xp.take(x, sources, axis=axis)
        x = xp.reshape(x, tuple(n for c in self._cuts for n in (len(c.starts), c.side)))
        return xp.permute_dims(x, (*range(0, x.ndim, 2), *range(1, x.ndim, 2)))

    def add(self, blocks: Array) -> Array:
        """Return the sum of `blocks`, each in its place: the transpose of `cut`."""
        if is_numpy(blocks):
            out = pool.zeros(tuple(c.size for c in self._cuts), blocks.dtype)
            for inner, outer in self._pieces:
                out[outer] += blocks[inner]
            return out
        if is_cupy(blocks):
            return self._add(blocks)
        xp = namespace(blocks)
        x = xp.permute_dims(
            blocks, tuple(a + n for a in range(self._ndim) for n in (0, self._ndim))
        )
        x = xp.reshape(x, tuple(len(c.starts) * c.side for c in self._cuts))
        for axis, layers in enumerate(self._targets):
            x = xp.concat([x, zeros((*x.shape[:axis], 1, *x.shape[axis + 1 :]), x)], axis=axis)
            x = functools.reduce(xp.add, (xp.take(x, layer, axis=axis) for layer in layers))
        return x

    def along(self, axis: int, values: Array) -> Array:
        """Return `values`, one for each element of each block along `axis`, for all the blocks."""
        shape = [n if a % self._ndim == axis else 1 for a, n in enumerate(self.shape)]
        xp = namespace(values)
        return assign(pool.empty_like(self.shape, values), ..., xp.reshape(values, tuple(shape)))


def _with_a_zero(x: Array) -> Array:
    return assign(zeros(tuple(n + 1 for n in x.shape), x), tuple(slice(0, n) for n in x.shape), x)
