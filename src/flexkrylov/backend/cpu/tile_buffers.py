"""Tiles of a periodic array in flat buffers, where a shift along any axis is a constant offset.

Every filter is then one simple loop, whatever the number of axes. What such a loop gets wrong at
the ends of rows stays within the tile's halo, which is thrown away.
"""

from __future__ import annotations

import functools
import itertools
import math

import numpy as np

from ..arrays import Array
from .compiler import kernel

#: The size of one buffer; the dozen or so in use then share the L2 cache.
TILE_BYTES = 48 << 10
#: Along an axis a tile is at least this many halos long, even if that overflows the cache.
MIN_HALOS_PER_TILE = 5


@functools.lru_cache(maxsize=64)
def tiling(shape: tuple[int, ...], reach: int, itemsize: int) -> tuple[Array, Array, Array]:
    """Return the width of the halo, the shape of a tile without it, and where the tiles start."""
    halo = [reach * (n > 1) for n in shape]
    side = (TILE_BYTES / itemsize) ** (1 / max(1, sum(map(bool, halo))))
    tile = []
    for axis, (n, h) in enumerate(zip(shape, halo, strict=True)):
        # Long rows, which are what the prefetcher follows.
        wanted = max(side * (2 if axis == 2 else 0.5) - 2 * h, MIN_HALOS_PER_TILE * h, 1)
        tile.append(math.ceil(n / math.ceil(n / wanted)))
    origins = itertools.product(*(range(0, n, t) for n, t in zip(shape, tile, strict=True)))
    return np.array(halo, np.intp), np.array(tile, np.intp), np.array(list(origins), np.intp)


def buffers(count: int, size: int, dtype: np.dtype) -> Array:
    """Return `count` rows of ones, each on a cache line and at its own offset in a page."""
    length = size + (-size) % 32 + 16
    block = np.ones(count * length + 16, dtype)
    skip = -block.ctypes.data % 64 // block.itemsize
    return block[skip : skip + count * length].reshape(count, length)


@kernel
def copy(out: Array, x: Array, factor: float) -> None:
    """Set `out` to `factor` times the start of `x`."""
    for i in range(out.size):
        out[i] = factor * x[i]


@kernel
def load(
    buffer: Array, x: Array, shape: tuple[int, int, int], origin: Array, tile: Array, halo: Array
) -> None:
    """Copy a tile and its halo out of the flattened periodic array `x`."""
    at, one = 0, x.dtype.type(1)
    for z in range(origin[0] - halo[0], origin[0] + tile[0] + halo[0]):
        for y in range(origin[1] - halo[1], origin[1] + tile[1] + halo[1]):
            row = (z % shape[0] * shape[1] + y % shape[1]) * shape[2]
            column, left = (origin[2] - halo[2]) % shape[2], tile[2] + 2 * halo[2]
            while left:
                count = min(left, shape[2] - column)
                copy(buffer[at : at + count], x[row + column : row + column + count], one)
                at, left, column = at + count, left - count, 0


@kernel
def store(out: Array, buffer: Array, origin: Array, tile: Array, halo: Array) -> None:
    """Copy a tile without its halo into `out`."""
    height, width = tile[1] + 2 * halo[1], tile[2] + 2 * halo[2]
    for z in range(min(tile[0], out.shape[0] - origin[0])):
        for y in range(min(tile[1], out.shape[1] - origin[1])):
            at = ((z + halo[0]) * height + y + halo[1]) * width + halo[2]
            row = out[origin[0] + z, origin[1] + y, origin[2] : origin[2] + tile[2]]
            copy(row, buffer[at:], out.dtype.type(1))
