"""Stencils in the undecimated Haar frame, which is tight and periodic.

At level l a cell is a point and its neighbours 2ˡ further along the axes. The means of the cells
are the next level's input, and each point is the average of what its cells make of it.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

from ..backend.arrays import Array, Scalar
from ..backend.compiler import stencils
from .shrinkage import ALONE, Context


def shrink_edges(
    x: Array, thresholds: Sequence[float], context: Context = ALONE, firmness: Sequence[float] = ()
) -> Array:
    """Return `x` with its edges shrunk: total variation at several scales, as a firm threshold.

    What the corners of a cell differ from their mean by is scaled by 1 − 1 / √(1 + e + f² e²),
    where e is their variance over the threshold's square. That is one weight for all the bands of a
    level, so no direction is favoured. With f = 0 it takes a threshold off every edge; else an edge
    far above threshold / f keeps its height. There is a threshold, and an f in `firmness`, a level.
    """
    inputs, stacked = context.inputs(x), context.stacked
    units = [1 / threshold for threshold in thresholds]
    numbers = [context.guide_share, *units, *(firmness or [0.0] * len(units))]
    ndim, count = stencils.rank(x.shape[stacked:]), 1 + (context.guide is not None)
    return stencils.run(_shrink_edges, inputs, numbers, ndim, count, stacked=stacked)


def _corners(m: Any, x: Array, step: int, ndim: int) -> list[Array]:
    return [m.at(x, *offset) for offset in itertools.product((0, step), repeat=ndim)]


def _mean(parts: Sequence[Array]) -> Array:
    return sum(parts[1:], parts[0]) * (1 / len(parts))


def _shrink_edges(
    m: Any, inputs: list[Array], numbers: list[Scalar], ndim: int, count: int
) -> Array:
    half, sources, levels = len(numbers) // 2, inputs[:count], []
    mix, units, firmness = numbers[0], numbers[1 : half + 1], numbers[half + 1 :]
    for level, (unit, firm) in enumerate(zip(units, firmness, strict=True)):
        cells = [_corners(m, source, 2**level, ndim) for source in sources]
        means = [_mean(cell) for cell in cells]
        spreads = [
            _mean([m.abs2((corner - mean) * unit) for corner in cell])
            for cell, mean in zip(cells, means, strict=True)
        ]
        energy = spreads[0] + mix * spreads[1] if count > 1 else spreads[0]
        for variance in inputs[count:]:
            energy = energy / variance
        kept = 1 - 1 / m.sqrt(1 + energy + m.abs2(firm * energy))
        if level == len(units) - 1:
            kept, rest = m.keep(kept, means[0] - kept * means[0])
            levels.append((sources[0], kept))
        else:
            kept, *means = m.keep(kept, *means)
            levels.append((sources[0], kept))
            sources = means
    while True:
        source, kept = levels.pop()
        shares = (_mean(_corners(m, y, -(2 ** len(levels)), ndim)) for y in (rest, kept))
        x = next(shares) + source * next(shares)
        if not levels:
            return x
        (rest,) = m.keep(x - levels[-1][1] * source)


def reweigh(
    v: Array, x: Array, unit: Scalar, gains: Sequence[float], floor: float, coarse: float
) -> Array:
    """Return Wᵀ diag(w) W v, where w = gain (|W x| / unit + floor), with a gain for each level.

    The last level's mean has the weight `coarse`.
    """
    numbers = [1 / unit, floor, coarse, *gains]
    return stencils.run(_reweigh, [v, x], numbers, stencils.rank(v.shape))


def _bands(m: Any, x: Array, step: int, ndim: int) -> list[Array]:
    """Return the mean of each cell and its differences, times the number of its corners."""
    parts = _corners(m, x, step, ndim)
    for _ in range(ndim):
        pairs = list(zip(parts[::2], parts[1::2], strict=True))
        parts = [a + b for a, b in pairs] + [a - b for a, b in pairs]
    return parts


def _reweigh(m: Any, inputs: list[Array], numbers: list[Scalar], ndim: int) -> Array:
    per_unit, floor, coarse, *gains = numbers
    share, levels = 0.5**ndim, [inputs]
    for level in range(len(gains) - 1):
        levels.append(m.keep(*(_mean(_corners(m, y, 2**level, ndim)) for y in levels[-1])))
    mean = None
    for level in reversed(range(len(gains))):
        (own, *details), (_, *edges) = (_bands(m, y, 2**level, ndim) for y in levels.pop())
        gain = gains[level] * (share * share)
        parts = [own * (coarse * share * share) if mean is None else mean * share]
        parts += [
            d * (gain * (abs(e) * (per_unit * share) + floor))
            for d, e in zip(details, edges, strict=True)
        ]
        for _ in range(ndim):  # The transpose of `_bands`: what the cell gives each corner.
            pairs = zip(parts[: len(parts) // 2], parts[len(parts) // 2 :], strict=True)
            parts = [part for a, b in pairs for part in (a + b, a - b)]
        offsets = itertools.product((0, -(2**level)), repeat=ndim)
        first, *others = (m.at(y, *at) for y, at in zip(m.keep(*parts), offsets, strict=True))
        mean = sum(others, first)
    return mean
