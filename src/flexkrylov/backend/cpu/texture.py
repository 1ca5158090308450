"""One level of 4 × 4 taps with shrinkage. Four bands are made, and merged, in each loop."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .. import pool
from ..arrays import Array
from ..frame_levels import Weighting, filter_bank
from ..threads import split
from .compiler import kernel, view
from .tile_buffers import buffers, load, store, tiling

#: The two values that the odd filters of the bank take, but for their signs.
OUTER, INNER = filter_bank(4)[1, :2].tolist()


def shrink(weighting: Weighting, sources: Sequence[Array], unit: float, variance: Array) -> Array:
    x, guide = sources[0], sources[1] if len(sources) > 1 else None
    out, shape = pool.empty(x.shape, x.dtype), (1, *x.shape)
    halo, tile, origins = tiling(shape, 4, x.itemsize)
    inputs = [a if a is None else np.ascontiguousarray(a, x.dtype) for a in (x, guide, variance)]
    addresses = np.array([0 if a is None else a.ctypes.data for a in inputs], np.intp)
    # The 3 makes a sum of nine energies their mean.
    units, mix = (1 / (3 * unit * weighting.parameters[0])).astype(x.dtype), weighting.mix[-1]

    def run(start: int, stop: int) -> None:
        work = buffers(20, (tile + 2 * halo).prod(), x.dtype)
        places = origins[start:stop], tile, halo
        _shrink_tiles(addresses, out.reshape(shape), work, *places, units, x.dtype.type(mix))

    split(run, len(origins), 8 * math.prod(tile))
    return out


@kernel
def _analyse(bands: Array, x: Array, step: int) -> None:
    x1, x2, x3 = x[step:], x[2 * step :], x[3 * step :]
    b0, b1, b2, b3 = bands[0], bands[1], bands[2], bands[3]
    quarter, outer, inner = x.dtype.type(0.25), x.dtype.type(OUTER), x.dtype.type(INNER)
    # Two loops, since the compiler vectorises none that writes to more arrays.
    for i in range(x3.size):
        ends, middle = x[i] + x3[i], x1[i] + x2[i]
        b0[i], b2[i] = quarter * (ends + middle), quarter * (ends - middle)
    for i in range(x3.size):
        ends, middle = x[i] - x3[i], x1[i] - x2[i]
        b1[i], b3[i] = outer * ends + inner * middle, inner * ends - outer * middle


@kernel
def _synthesise(total: Array, bands: Array, step: int) -> None:
    out, quarter = total[3 * step :], total.dtype.type(0.25)
    outer, inner = total.dtype.type(OUTER), total.dtype.type(INNER)
    for parity in range(2):
        a3, b3 = bands[parity], bands[parity + 2]
        a2, a1, a0 = a3[step:], a3[2 * step :], a3[3 * step :]
        b2, b1, b0 = b3[step:], b3[2 * step :], b3[3 * step :]
        if parity:
            for i in range(out.size):
                out[i] += outer * (a0[i] - a3[i] + b2[i] - b1[i]) + inner * (
                    a1[i] - a2[i] + b0[i] - b3[i]
                )
        else:
            for i in range(out.size):
                out[i] = quarter * (a0[i] + a1[i] + a2[i] + a3[i] + b0[i] - b1[i] - b2[i] + b3[i])


@kernel
def _sum_squares(total: Array, c: Array, step: int, unit: float, add: bool) -> None:
    out, c1, c2 = total[step:], c[step:], c[2 * step :]
    if add:
        for i in range(c2.size):
            out[i] += (unit * c[i]) ** 2 + (unit * c1[i]) ** 2 + (unit * c2[i]) ** 2
    else:
        for i in range(c2.size):
            out[i] = (unit * c[i]) ** 2 + (unit * c1[i]) ** 2 + (unit * c2[i]) ** 2


@kernel
def _gate(band: Array, e: Array, variance: Array, local: bool) -> None:
    c, e1, e2, v, one = band[1:], e[1:], e[2:], variance[1:], e.dtype.type(1)
    if local:
        for i in range(e2.size):
            ratio = (e[i] + e1[i] + e2[i]) / v[i]
            c[i] -= c[i] / (one + ratio * ratio)
    else:
        for i in range(e2.size):
            ratio = e[i] + e1[i] + e2[i]
            c[i] -= c[i] / (one + ratio * ratio)


@kernel
def _shrink_tiles(
    inputs: Array, out: Array, work: Array, origins: Array, tile: Array, halo: Array, units: Array,
    mix: float,
) -> None:  # fmt: skip
    """Shrink the tiles at `origins`. `inputs` are the addresses of x, the guide and the variance."""
    lines, bands, guide_lines, guide_bands = work[4:8], work[8:12], work[12:16], work[16:]
    width, energy = tile[2] + 2 * halo[2], work[3]
    for origin in origins:
        for s in range(3):
            if inputs[s]:
                load(work[s], view(inputs[s], out.size, out), out.shape, origin, tile, halo)
        _analyse(lines, work[0], width)
        if inputs[1]:
            _analyse(guide_lines, work[1], width)
        for a in range(4):
            _analyse(bands, lines[a], 1)
            if inputs[1]:
                _analyse(guide_bands, guide_lines[a], 1)
            for b in range(a == 0, 4):
                unit = units[4 * a + b]
                _sum_squares(energy, bands[b], width, unit, inputs[0] == 0)
                if inputs[1]:
                    _sum_squares(energy, guide_bands[b], width, unit * np.sqrt(mix), inputs[1] != 0)
                _gate(bands[b], energy, work[2], inputs[2] != 0)
            _synthesise(lines[a], bands, 1)
        _synthesise(work[0], lines, width)
        store(out, work[0], origin, tile, halo)
