"""The compiled loops of `cpu.frames`, on flat buffers that hold a tile and its halo."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from .compiler import kernel, view
from .tile_buffers import copy, load, store

MAX_TAPS = 4


@kernel
def _analyse(out: Array, x: Array, f: Array, taps: int, step: int) -> None:
    """Set out[i] = Σ f[t] x[i + t step]."""
    n = x.size - (taps - 1) * step
    f0, f1, f2, f3 = f[0], f[1], f[2], f[3]
    x1 = x[step:]
    if taps == 2:
        for i in range(n):
            out[i] = f0 * x[i] + f1 * x1[i]
    else:  # With three taps, f3 is 0.
        x2, x3 = x[2 * step :], x[(taps - 1) * step :]
        for i in range(n):
            out[i] = f0 * x[i] + f1 * x1[i] + f2 * x2[i] + f3 * x3[i]


@kernel
def _synthesise(total: Array, x: Array, f: Array, taps: int, step: int, first: bool) -> None:
    """Add Σ f[t] x[i − t step] to total[i], which counts as 0 if this is the `first` band."""
    reach = (taps - 1) * step
    f0, f1, f2, f3 = f[0], f[1], f[2], f[3]
    out, x0 = total[reach:], x[reach:]
    if first:
        for i in range(out.size):
            out[i] = 0
    if taps == 2:
        for i in range(out.size):
            out[i] += f0 * x0[i] + f1 * x[i]
    else:
        x1, x2 = x[reach - step :], x[reach - 2 * step :]
        for i in range(out.size):
            out[i] += f0 * x0[i] + f1 * x1[i] + f2 * x2[i] + f3 * x[i]


@kernel
def _energy(energy: Array, bands: Array, mix: Array, per_unit: float) -> None:
    first = True
    for s in range(mix.size):
        c, factor = bands[s], np.sqrt(mix[s]) * per_unit
        if mix[s] and first:
            first = False
            for i in range(energy.size):
                energy[i] = (factor * c[i]) * (factor * c[i])
        elif mix[s]:
            for i in range(energy.size):
                energy[i] += (factor * c[i]) * (factor * c[i])


@kernel
def _sum_neighbours(total: Array, x: Array, step: int) -> None:
    out, middle, after = total[step:], x[step:], x[2 * step :]
    for i in range(after.size):
        out[i] = x[i] + middle[i] + after[i]


@kernel
def _shrink(c: Array, energy: Array, factor: float, variance: Array) -> None:
    one = c.dtype.type(1)
    for i in range(variance.size):
        energy[i] /= variance[i]
    for i in range(c.size):
        ratio = factor * energy[i]
        c[i] -= c[i] / (one + ratio * ratio)


@kernel
def _reweight(c: Array, energy: Array, gain: float, floor: float) -> None:
    for i in range(c.size):
        c[i] *= gain * (np.sqrt(energy[i]) + floor)


@kernel
def _split(out: Array, x: Array, f: Array, taps: int, step: int) -> Array:
    """Filter each source along one axis; return where the result is."""
    if taps == 1:
        return x
    for s in range(len(x)):
        _analyse(out[s], x[s], f, taps, step)
    return out


@kernel
def _merge(total: Array, x: Array, f: Array, taps: int, step: int, first: bool) -> Array:
    """Add a band to its parent along one axis; return where the result is."""
    if taps == 1:
        return x
    _synthesise(total, x, f, taps, step, first)
    return total


@kernel
def weigh_tiles(
    inputs: Array,
    out: Array,
    work: Array,
    origins: Array,
    tile: Array,
    halo: Array,
    taps: Array,
    spacings: Array,
    banks: Array,
    parameters: Array,
    mix: Array,
    numbers: Array,
    shrink: bool,
) -> None:
    """Weigh the tiles at `origins`. `inputs` are the addresses of the sources, and the variance."""
    size, count, depth = tile + 2 * halo, mix.size, len(taps)
    strides = np.array([size[1] * size[2], size[2], 1])
    per_unit, floor, coarse = numbers[0], numbers[1], numbers[2]
    one = out.dtype.type(1)
    planes, lines, bands = work[:count], work[count : 2 * count], work[2 * count : 3 * count]
    means = work[3 * count : -7]
    variance, energy, spare = work[-7], work[-6], work[-5]
    line_sum, plane_sum, total, deeper = work[-4], work[-3], work[-2], work[-1]
    for origin in origins:
        for s in range(inputs.size):
            source = view(inputs[s], out.size, out)
            load(means[s] if s < count else variance, source, out.shape, origin, tile, halo)
        for level in range(depth - 1):
            x, f, t = means[level * count : (level + 1) * count], banks[level], taps[level]
            step = strides * spacings[level]
            x = _split(planes, x, f[0, 0], t[0], step[0])
            x = _split(lines, x, f[1, 0], t[1], step[1])
            x = _split(bands, x, f[2, 0], t[2], step[2])
            for s in range(count):
                copy(means[(level + 1) * count + s], x[s], one)
        for level in range(depth - 1, -1, -1):
            x, f, t = means[level * count : (level + 1) * count], banks[level], taps[level]
            step, band = strides * spacings[level], 0
            for a in range(t[0]):
                plane = _split(planes, x, f[0, a], t[0], step[0])
                for b in range(t[1]):
                    line = _split(lines, plane, f[1, b], t[1], step[1])
                    for c in range(t[2]):
                        if band == 0 and level < depth - 1:
                            part = deeper
                        else:
                            pieces = _split(bands, line, f[2, c], t[2], step[2])
                            part, p = pieces[0], parameters[level, band]
                            if band == 0:
                                copy(spare, part, coarse)
                                part = spare
                            elif shrink:
                                _energy(energy, pieces, mix, per_unit / p)
                                factor = one
                                for axis in range(3):
                                    if t[axis] > 1:
                                        _sum_neighbours(spare, energy, step[axis])
                                        energy, spare = spare, energy
                                        factor /= out.dtype.type(3)
                                used = variance.size if inputs.size > count else 0
                                _shrink(part, energy, factor, variance[:used])
                            else:
                                _energy(energy, pieces, mix, per_unit)
                                _reweight(part, energy, p, floor)
                        done = _merge(line_sum, part, f[2, c], t[2], step[2], c == 0)
                        band += 1
                    done = _merge(plane_sum, done, f[1, b], t[1], step[1], b == 0)
                done = _merge(total, done, f[0, a], t[0], step[0], a == 0)
            if level:
                copy(deeper, done, one)
        store(out, done, origin, tile, halo)
