"""Frame weighting tile by tile, so that no band ever leaves the cache.

A tile is copied, with a halo, into a flat buffer, where a shift along any axis is a constant
offset. Every filter is then one simple loop, whatever the number of axes. What such a loop gets
wrong at the ends of rows stays within the halo, which is thrown away.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from .. import pool
from ..arrays import Array, Scalar
from ..frame_levels import Law, Level, Weighting
from ..threads import split
from .frame_kernels import MAX_TAPS, weigh_tiles

#: The size of one buffer; the dozen or so in use then share the L2 cache.
TILE_BYTES = 64 << 10
#: Along an axis a tile is at least this many halos long, even if that overflows the cache.
MIN_HALOS_PER_TILE = 4


def weigh(weighting: Weighting, sources: Sequence[Array], unit: Scalar, variance: Array) -> Array:
    out = pool.empty(sources[0].shape, sources[0].dtype)
    shape = (1,) * (3 - out.ndim) + out.shape
    taps, spacings, banks = _tables(weighting.levels, out.dtype)
    halo, tile, origins = _tiling(shape, weighting.levels, weighting.law is Law.GATE, out.itemsize)
    parameters = np.ones((len(taps), max(map(len, weighting.parameters))), out.dtype)
    for row, values in zip(parameters, weighting.parameters, strict=True):
        row[: len(values)] = values
    inputs = [
        np.ascontiguousarray(x, out.dtype)
        for x in (*sources, *([] if variance is None else [variance]))
    ]
    addresses = np.array([x.ctypes.data for x in inputs], np.intp)
    mix = np.array(weighting.mix, out.dtype)
    numbers = np.array([1 / float(unit), weighting.floor, weighting.coarse], out.dtype)
    frame = taps, spacings, banks, parameters, mix, numbers, int(weighting.law)

    def run(start: int, stop: int) -> None:
        weigh_tiles(addresses, out.reshape(shape), origins[start:stop], tile, halo, *frame)

    split(run, len(origins), 8 * math.prod(tile))
    return out


@functools.cache
def _tables(levels: tuple[Level, ...], dtype: np.dtype) -> tuple[Array, Array, Array]:
    """Return the taps, spacings and filters of `levels`, with three axes each."""
    taps = np.ones((len(levels), 3), np.intp)
    banks = np.zeros((len(levels), 3, MAX_TAPS, MAX_TAPS), dtype)
    for i, level in enumerate(levels):
        for axis, bank in enumerate(level.banks, 3 - len(level.taps)):
            taps[i, axis] = len(bank)
            banks[i, axis, : len(bank), : len(bank)] = bank
    return taps, np.array([level.spacing for level in levels], np.intp), banks


@functools.lru_cache(maxsize=64)
def _tiling(
    shape: tuple[int, ...], levels: tuple[Level, ...], smooth: bool, itemsize: int
) -> tuple[Array, Array, Array]:
    """Return the width of the halo, the shape of a tile without it, and where the tiles start."""
    reach = sum((max(level.taps) - 1) * level.spacing for level in levels)
    halo = [(reach + smooth * levels[-1].spacing) * (n > 1) for n in shape]
    side = (TILE_BYTES / itemsize) ** (1 / max(1, sum(map(bool, halo))))
    tile = []
    for axis, (n, h) in enumerate(zip(shape, halo, strict=True)):
        # Long rows, which are what the prefetcher follows.
        wanted = max(side * (2 if axis == 2 else 0.5) - 2 * h, MIN_HALOS_PER_TILE * h, 1)
        tile.append(math.ceil(n / math.ceil(n / wanted)))
    origins = itertools.product(*(range(0, n, t) for n, t in zip(shape, tile, strict=True)))
    return np.array(halo, np.intp), np.array(tile, np.intp), np.array(list(origins), np.intp)
