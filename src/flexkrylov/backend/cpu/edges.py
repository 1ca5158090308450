"""Shrinkage of edges, tile by tile in cache; `backend.edges` defines it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .. import pool
from ..arrays import Array
from ..threads import split
from .compiler import kernel, view
from .tile_buffers import buffers, load, store, tiling


def soften(
    x: Array, thresholds: Sequence[float], guide: Array, mix: float, variance: Array
) -> Array:
    out = pool.empty(x.shape, x.dtype)
    shape = (1,) * (3 - x.ndim) + x.shape
    halo, tile, origins = tiling(shape, 2 ** len(thresholds) - 1, x.itemsize)
    size = tile + 2 * halo
    steps = np.array([size[1] * size[2], size[2], 1]) * (halo > 0)
    inputs = [a if a is None else np.ascontiguousarray(a, x.dtype) for a in (x, guide, variance)]
    addresses = np.array([0 if a is None else a.ctypes.data for a in inputs], np.intp)
    units = (1 / np.array(thresholds)).astype(x.dtype)

    def run(start: int, stop: int) -> None:
        work = buffers(2 * len(units) + 7, size.prod(), x.dtype)
        places = origins[start:stop], tile, halo, steps
        _soften_tiles(addresses, out.reshape(shape), work, *places, units, x.dtype.type(mix))

    split(run, len(origins), 8 * math.prod(tile))
    return out


@kernel
def _squares(mean: Array, energy: Array, x: Array, down: int, across: int, unit: float) -> None:
    """Set the mean of the four corners of each square, and their variance times `unit`²."""
    x1, x2, x3, quarter = x[across:], x[down:], x[down + across :], x.dtype.type(0.25)
    for i in range(x3.size):
        m = quarter * (x[i] + x1[i] + x2[i] + x3[i])
        a, b, c, d = unit * (x[i] - m), unit * (x1[i] - m), unit * (x2[i] - m), unit * (x3[i] - m)
        mean[i], energy[i] = m, quarter * (a * a + b * b + c * c + d * d)


@kernel
def _cells(
    mean: Array, energy: Array, x: Array, steps: Array, spacing: int, unit: float, spare: Array
) -> None:
    """Set the mean and the variance of each cell, which in a volume is two squares."""
    if not steps[0]:
        _squares(mean, energy, x, steps[1] * spacing, steps[2] * spacing, unit)
        return
    m, e, half = spare[0], spare[1], x.dtype.type(0.5)
    _squares(m, e, x, steps[1] * spacing, steps[2] * spacing, unit)
    m1, e1 = m[steps[0] * spacing :], e[steps[0] * spacing :]
    for i in range(m1.size):
        d = half * unit * (m[i] - m1[i])
        mean[i], energy[i] = half * (m[i] + m1[i]), half * (e[i] + e1[i]) + d * d


@kernel
def _spread(
    out: Array, x: Array, coarse: Array, mean: Array, kept: Array, steps: Array, spacing: int
) -> None:
    """Set each point to the mean of what its cells make of it. Overwrites `coarse` and `kept`."""
    for i in range(coarse.size):
        coarse[i] -= kept[i] * mean[i]
    deep, down, across = steps[0] * spacing, steps[1] * spacing, steps[2] * spacing
    half, quarter, reach = x.dtype.type(0.5), x.dtype.type(0.25), deep + down + across
    if deep:
        for source in (coarse, kept):
            after = source[deep:]
            for i in range(after.size):
                mean[i] = half * (source[i] + after[i])
            for i in range(after.size):
                source[i] = mean[i]
    q1, q2, q3 = coarse[across:], coarse[down:], coarse[down + across :]
    k1, k2, k3 = kept[across:], kept[down:], kept[down + across :]
    target, here = out[reach:], x[reach:]
    for i in range(target.size):
        share = kept[i] + k1[i] + k2[i] + k3[i]
        target[i] = quarter * (coarse[i] + q1[i] + q2[i] + q3[i] + here[i] * share)


@kernel
def _soften_tiles(
    inputs: Array, out: Array, work: Array, origins: Array, tile: Array, halo: Array, steps: Array,
    units: Array, mix: float,
) -> None:  # fmt: skip
    """Shrink the tiles at `origins`. `inputs` are the addresses of x, the guide and the variance."""
    depth, one = units.size, out.dtype.type(1)
    means, kept, spare = work[: depth + 1], work[depth + 1 : 2 * depth + 1], work[-2:]
    guide, other, more, variance = work[-6], work[-5], work[-4], work[-3]
    for origin in origins:
        for s in range(3):
            if inputs[s]:
                buffer = means[0] if s == 0 else guide if s == 1 else variance
                load(buffer, view(inputs[s], out.size, out), out.shape, origin, tile, halo)
        for level in range(depth):
            e = kept[level]
            _cells(means[level + 1], e, means[level], steps, 1 << level, units[level], spare)
            if inputs[1]:
                _cells(other, more, guide, steps, 1 << level, units[level], spare)
                guide, other = other, guide
                for i in range(e.size):
                    e[i] += mix * more[i]
            if inputs[2]:
                for i in range(e.size):
                    e[i] /= variance[i]
            for i in range(e.size):
                e[i] = one - one / np.sqrt(one + abs(e[i]))
        coarse, finer = spare[0], spare[1]
        deepest = means[depth]
        for i in range(coarse.size):
            coarse[i] = deepest[i]
        for level in range(depth - 1, -1, -1):
            _spread(finer, means[level], coarse, means[level + 1], kept[level], steps, 1 << level)
            coarse, finer = finer, coarse
        store(out, coarse, origin, tile, halo)
