"""Shrinkage of texture in a sliding cosine transform, which is a tight and periodic frame.

Each axis is filtered with the rows of a small DCT, and every combination of rows is a band.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backend.arrays import Array, Scalar, is_cupy
from ..backend.compiler import stencils
from ..backend.compiler.stencils import along
from .shrinkage import ALONE, Context


@functools.cache
def filter_bank(taps: int) -> np.ndarray:
    """Return the filters of one axis as rows, scaled so that the first is the mean."""
    rows = np.cos(np.pi * np.arange(taps)[:, None] * (np.arange(taps) + 0.5) / taps)
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True) / math.sqrt(taps))


def shrink_texture(
    x: Array, taps: int, thresholds: Sequence[float], context: Context = ALONE
) -> Array:
    """Return `x` with each band but the mean scaled by e² / (e² + threshold⁴).

    e is the band's square, averaged over 3 neighbours along each axis. There is a threshold a band.
    """
    inputs, stacked = context.inputs(x), context.stacked
    ndim, count = stencils.rank(x.shape[stacked:]), 1 + (context.guide is not None)
    unit = 1 / float(max(thresholds))  # In which the squares stay within the range of float32.
    numbers = [
        unit,
        context.guide_share,
        *((unit * threshold) ** -2 / 3**ndim for threshold in thresholds),
    ]
    # Bands that are made together share their loads, but do not fit a GPU's shared memory.
    groups = (1 if is_cupy(x) and ndim < 3 else taps, 1, 1)
    if is_cupy(x) and ndim == 3:  # There each stage is a launch, so it takes a third of the bands.
        groups = (taps, taps, 1)
    return stencils.run(
        _shrink_texture, inputs, numbers, ndim, taps, count, groups, stacked=stacked
    )


class _Node(NamedTuple):
    """The scene and its guide, filtered along the later axes; and their first band's number."""

    sources: Sequence[Array]
    band: int


def _filtered(
    m: Any, x: Array, row: list[float], axis: int, step: int, total: Array = None
) -> Array:
    """Return `total` plus `x` under a filter, whose taps come in pairs of one size."""
    for t, weight in enumerate(row[: (len(row) + 1) // 2]):
        near, other = m.at(x, *along(axis, step * t)), len(row) - 1 - t
        if other > t:
            far = m.at(x, *along(axis, step * other))
            near = near + far if weight * row[other] > 0 else near - far
        if abs(weight) > 1e-9:
            total = near * weight if total is None else total + near * weight
    return total


def _shrink_texture(
    m: Any,
    inputs: list[Array],
    numbers: list[Scalar],
    ndim: int,
    taps: int,
    count: int,
    groups: tuple[int, ...],
) -> Array:
    # The axes are split from the last to the first, along which the loads are aligned.
    (unit, mix, *units), bank = numbers, filter_bank(taps).tolist()

    def energy(sources: Sequence[Array], number: int) -> Array:
        """Return a band's square, summed over the neighbours along the first axis."""
        row, total = bank[number // taps ** (ndim - 1)], None
        for source in sources:
            a, b, c = (_filtered(m, m.at(source, step), row, 0, 1) for step in (-1, 0, 1))
            square = m.abs2(a) + m.abs2(b) + m.abs2(c)
            total = square if total is None else total + mix * square
        return total * units[number]

    def shrunk(c: Array, e: Array) -> Array:
        if ndim > 1:
            e = m.at(e, *along(ndim - 1, -1)) + e + m.at(e, *along(ndim - 1, 1))
        if len(inputs) == count:
            return c - c / (1 + e * e)
        square = inputs[count] * inputs[count]
        return c - c * square / (square + e * e)

    def leaves(nodes: list[_Node], rows: list[list[float]]) -> list[Array]:
        cs = [
            _filtered(m, node.sources[0], row, 0, 1) for node, row in zip(nodes, rows, strict=True)
        ]
        kept = m.keep(*cs, *(energy(*node) for node in nodes if node.band))
        energies = list(kept[len(cs) :])
        if ndim == 3:
            energies = list(m.keep(*(m.at(e, 0, -1) + e + m.at(e, 0, 1) for e in energies)))
        return [
            shrunk(c, energies.pop(0)) if node.band else c
            for c, node in zip(kept, nodes, strict=False)
        ]

    def branch(nodes: list[_Node], axis: int) -> list[Array]:
        """Split each of `nodes` along `axis`, shrink the parts, and put them together again."""
        totals: list[Array] = [None] * len(nodes)
        for start in range(0, taps, groups[axis]):
            pairs = list(
                itertools.product(range(len(nodes)), range(taps)[start : start + groups[axis]])
            )
            rows = [bank[tap] for _, tap in pairs]
            parts = [
                _Node(nodes[n].sources, nodes[n].band + tap * taps ** (ndim - 1 - axis))
                for n, tap in pairs
            ]
            if axis:
                split = iter(
                    m.keep(
                        *(
                            _filtered(m, x, row, axis, 1)
                            for part, row in zip(parts, rows, strict=True)
                            for x in part.sources
                        )
                    )
                )
                results = branch(
                    [_Node([next(split) for _ in range(count)], p.band) for p in parts], axis - 1
                )
            else:
                results = leaves(parts, rows)
            for (n, _), result, row in zip(pairs, m.keep(*results), rows, strict=True):
                totals[n] = _filtered(m, result, row, axis, -1, totals[n])
            if start + groups[axis] < taps:
                totals = list(m.keep(*totals))
        return totals

    return branch([_Node(m.keep(*(x * unit for x in inputs[:count])), 0)], ndim - 1)[0] * (1 / unit)
