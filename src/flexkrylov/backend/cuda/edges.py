"""Shrinkage of edges in two launches a level; `backend.edges` defines it."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

import cupy
import numpy as np

from ..arrays import Array
from .neighbours import addresses


def soften(
    x: Array, thresholds: Sequence[float], guide: Array, mix: float, variance: Array
) -> Array:
    shape, number, levels = x.shape, x.dtype.type, []
    wide, sizes = tuple(n > 1 for n in shape), [np.int32(n) for n in shape]
    sources = [source.ravel() for source in (x, guide) if source is not None]
    local, small = number(1) if variance is None else variance.ravel(), x.size < 2**31
    for level, threshold in enumerate(thresholds):
        kept, *means = (cupy.empty_like(sources[0]) for _ in range(len(sources) + 1))
        numbers = np.int32(2**level), number(1 / threshold), number(mix)
        _analysis(wide, len(sources), small)(*sources, *sizes, *numbers, local, kept, *means)
        levels.append((sources[0], means[0], kept))
        sources = means
    x = sources[0]
    while levels:
        source, mean, kept = levels.pop()
        x = _synthesis(wide, small)(x, mean, kept, *sizes, np.int32(2 ** len(levels)), source)
    return x.reshape(shape)


def _corners(wide: tuple[bool, ...], sign: int) -> list[tuple[int, ...]]:
    return list(itertools.product(*((0, sign) if is_wide else (0,) for is_wide in wide)))


def _sizes(wide: tuple[bool, ...]) -> str:
    return ", ".join(f"int32 n{axis}" for axis in range(len(wide)))


@functools.cache
def _analysis(wide: tuple[bool, ...], count: int, small: bool) -> cupy.ElementwiseKernel:
    corners = _corners(wide, 1)
    lines = [*addresses(corners, "spacing", small=small), "T energy = 0, d;"]
    for s in range(count):
        lines += [f"const T x{s}_{t} = x{s}[at{t}];" for t in range(len(corners))]
        total = " + ".join(f"x{s}_{t}" for t in range(len(corners)))
        lines.append(f"const T m{s} = ({total}) / T({len(corners)}); mean{s} = m{s};")
        share = "mix * " * s
        lines += [
            f"d = (x{s}_{t} - m{s}) * per_unit; energy += {share}d * d;"
            for t in range(len(corners))
        ]
    lines.append(f"kept = T(1) - T(1) / sqrt(T(1) + energy / (T({len(corners)}) * variance));")
    return cupy.ElementwiseKernel(
        "".join(f"raw T x{s}, " for s in range(count))
        + f"{_sizes(wide)}, int32 spacing, T per_unit, T mix, T variance",
        "T kept" + "".join(f", T mean{s}" for s in range(count)),
        "\n".join(lines),
        "fk_edges_analysis",
    )


@functools.cache
def _synthesis(wide: tuple[bool, ...], small: bool) -> cupy.ElementwiseKernel:
    corners = _corners(wide, -1)
    total = " + ".join(
        f"(coarse[at{t}] + kept[at{t}] * (x - mean[at{t}]))" for t in range(len(corners))
    )
    return cupy.ElementwiseKernel(
        f"raw T coarse, raw T mean, raw T kept, {_sizes(wide)}, int32 spacing, T x",
        "T out",
        "\n".join(
            [*addresses(corners, "spacing", small=small), f"out = ({total}) / T({len(corners)});"]
        ),
        "fk_edges_synthesis",
    )
