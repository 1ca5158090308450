"""Shrinkage of texture in a sliding cosine transform, which is a tight and periodic frame.

Each axis is filtered with the rows of a small DCT, and every combination of rows is a band.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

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
    group = 1 if is_cupy(x) and ndim < 3 else taps
    return stencils.run(_shrink_texture, inputs, numbers, ndim, taps, count, group, stacked=stacked)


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
    m: Any, inputs: list[Array], numbers: list[Scalar], ndim: int, taps: int, count: int, group: int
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
        if ndim == 3:
            (e,) = m.keep(m.at(e, 0, -1) + e + m.at(e, 0, 1))
        if ndim > 1:
            e = m.at(e, *along(ndim - 1, -1)) + e + m.at(e, *along(ndim - 1, 1))
        if len(inputs) == count:
            return c - c / (1 + e * e)
        square = inputs[count] * inputs[count]
        return c - c * square / (square + e * e)

    def branch(sources: Sequence[Array], axis: int, first: int) -> Array:
        total = None
        for start in range(0, taps, 1 if axis else group):
            rows = bank[start : start + (1 if axis else group)]
            bands = [first + (start + i) * taps ** (ndim - 1 - axis) for i in range(len(rows))]
            if axis:
                parts = m.keep(*(_filtered(m, source, rows[0], axis, 1) for source in sources))
                results = [branch(parts, axis - 1, bands[0])]
            else:
                cs = [_filtered(m, sources[0], row, 0, 1) for row in rows]
                kept = list(m.keep(*cs, *(energy(sources, n) for n in bands if n)))
                results = [
                    shrunk(c, kept.pop(len(cs))) if n else c
                    for c, n in zip(kept[: len(cs)], bands, strict=True)
                ]
            for result, row in zip(m.keep(*results), rows, strict=True):
                total = _filtered(m, result, row, axis, -1, total)
            if start + len(rows) < taps:
                (total,) = m.keep(total)
        return total

    return branch(m.keep(*(x * unit for x in inputs[:count])), ndim - 1, 0) * (1 / unit)
