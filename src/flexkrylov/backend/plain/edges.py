"""Shrinkage of edges in the array API standard; `backend.edges` defines it."""

from __future__ import annotations

from collections.abc import Sequence

from ..arrays import Array, namespace


def soften(
    x: Array, thresholds: Sequence[float], guide: Array, mix: float, variance: Array
) -> Array:
    xp, levels = namespace(x), []
    for level, threshold in enumerate(thresholds):
        mean, energy = _cells(x, 2**level, threshold)
        if guide is not None:
            guide, more = _cells(guide, 2**level, threshold)
            energy = energy + mix * more
        kept = 1 - 1 / xp.sqrt(1 + (energy if variance is None else energy / variance))
        levels.append((x, mean, kept, 2**level))
        x = mean
    for source, mean, kept, spacing in reversed(levels):
        x = _averaged(x - kept * mean, spacing) + source * _averaged(kept, spacing)
    return x


def _axes(x: Array) -> list[int]:
    return [axis for axis, n in enumerate(x.shape) if n > 1]


def _cells(x: Array, spacing: int, unit: float) -> tuple[Array, Array]:
    """Return the mean of each cell, and its variance over `unit`²."""
    xp, energy = namespace(x), None
    for axis in _axes(x):
        other = xp.roll(x, -spacing, axis=axis)
        half = (x - other) / (2 * unit)
        within = 0.0 if energy is None else (energy + xp.roll(energy, -spacing, axis=axis)) / 2
        x, energy = (x + other) / 2, within + half * half
    return x, 0 * x if energy is None else energy


def _averaged(x: Array, spacing: int) -> Array:
    for axis in _axes(x):
        x = (x + namespace(x).roll(x, spacing, axis=axis)) / 2
    return x
