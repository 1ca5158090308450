"""Frame weighting tile by tile, so that no band ever leaves the cache."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from .. import pool
from ..arrays import Array, Scalar
from ..frame_levels import Level, Weighting
from ..threads import split
from .frame_kernels import MAX_TAPS, weigh_tiles
from .tile_buffers import buffers, tiling


def weigh(weighting: Weighting, sources: Sequence[Array], unit: Scalar, variance: Array) -> Array:
    out = pool.empty(sources[0].shape, sources[0].dtype)
    shape = (1,) * (3 - out.ndim) + out.shape
    taps, spacings, banks = _tables(weighting.levels, out.dtype)
    reach = sum((max(level.taps) - 1) * level.spacing for level in weighting.levels)
    reach += weighting.shrink * weighting.levels[-1].spacing
    halo, tile, origins = tiling(shape, reach, out.itemsize)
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
    frame = taps, spacings, banks, parameters, mix, numbers, weighting.shrink

    def run(start: int, stop: int) -> None:
        work = buffers((len(taps) + 3) * len(mix) + 7, (tile + 2 * halo).prod(), out.dtype)
        weigh_tiles(addresses, out.reshape(shape), work, origins[start:stop], tile, halo, *frame)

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
