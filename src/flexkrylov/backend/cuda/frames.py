"""Frame weighting in two launches a level, or three with shrinkage.

The kernels are generated for each level, with the filters as constants and every loop unrolled.
A thread serves one point, and neighbouring threads read neighbouring addresses.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Sequence

import cupy
import numpy as np

from ..arrays import Array, Scalar
from ..frame_levels import Level, Weighting
from .neighbours import addresses

Offsets = list[tuple[int, ...]]


def weigh(weighting: Weighting, sources: Sequence[Array], unit: Scalar, variance: Array) -> Array:
    shape, dtype, size = sources[0].shape, sources[0].dtype, sources[0].size
    sources = [cupy.ascontiguousarray(source) for source in sources]
    sizes = [np.int32(n) for n in shape]
    mix = [dtype.type(share) for share in weighting.mix]
    unit = unit if isinstance(unit, cupy.ndarray) else dtype.type(unit)
    used = tuple(map(bool, weighting.mix))
    details = []
    for level, values in zip(weighting.levels, weighting.parameters, strict=True):
        parameters = [dtype.type(value) for value in values[1:]]
        bands = cupy.empty((max(level.bands - 1, 1), size), dtype)
        means = [cupy.empty(size, dtype) for _ in sources]
        inputs = *sources, *sizes, *mix, unit
        if weighting.shrink:
            energy = cupy.empty_like(bands)
            _analysis(level, used, shrink=True)(*inputs, energy, bands, *means)
            local = cupy.broadcast_to(_one(dtype), size) if variance is None else variance.ravel()
            _shrinkage(level)(energy, *sizes, *parameters, local, bands)
        else:
            floor = dtype.type(weighting.floor)
            _analysis(level, used, shrink=False)(*inputs, floor, *parameters, bands, *means)
        details.append(bands)
        sources = means
    out, weight = sources[0], weighting.coarse
    for level in reversed(weighting.levels):
        mean, out = out, cupy.empty(size, dtype)
        _synthesis(level)(mean, details.pop(), *sizes, dtype.type(weight), out)
        weight = 1.0
    return out.reshape(shape)


@cupy.memoize(for_each_device=True)  # type: ignore[untyped-decorator]
def _one(dtype: np.dtype) -> Array:
    return cupy.ones(1, dtype)


def _filters(level: Level) -> tuple[Offsets, np.ndarray]:
    """Return the offset of each tap, and the filter of each band as a row."""
    offsets = list(itertools.product(*(range(taps) for taps in level.taps)))
    return offsets, functools.reduce(np.kron, level.banks)


def _addresses(level: Level, offsets: Offsets) -> list[str]:
    return ["const long long n = _ind.size();", *addresses(offsets, level.spacing)]


def _sum(weights: Iterable[float], term: str) -> str:
    """Return code for Σ weights[t] term(t). The casts keep float32 from being promoted."""
    return " + ".join(f"T({float(w)!r}) * {term.format(t)}" for t, w in enumerate(weights))


def _names(pattern: str, numbers: Iterable[int]) -> list[str]:
    return [pattern.format(number) for number in numbers]


def _kernel(
    name: str, inputs: list[str], outputs: list[str], lines: list[str]
) -> cupy.ElementwiseKernel:
    return cupy.ElementwiseKernel(", ".join(inputs), ", ".join(outputs), "\n".join(lines), name)


@functools.cache
def _analysis(level: Level, used: tuple[bool, ...], *, shrink: bool) -> cupy.ElementwiseKernel:
    """Split the sources into their means and the bands of source 0, weighted unless `shrink`."""
    offsets, filters = _filters(level)
    sources, bands = range(len(used)), range(1, level.bands)
    lines = [*_addresses(level, offsets), "const T per_unit = T(1) / unit;", "T c, e;"]
    for s in sources:
        lines += [f"const T x{s}_{t} = x{s}[at{t}];" for t in range(len(offsets))]
        lines.append(f"mean{s} = {_sum(filters[0], f'x{s}_{{}}')};")
    for b in bands:
        lines.append("e = 0;")
        for s in itertools.compress(sources, used):
            lines.append(f"c = per_unit * ({_sum(filters[b], f'x{s}_{{}}')}); e += mix{s} * c * c;")
        place, weight = f"[{b - 1} * n + i]", "T(1)" if shrink else f"p{b} * (sqrt(e) + least)"
        lines.append(f"bands{place} = {weight} * ({_sum(filters[b], 'x0_{}')});")
        if shrink:
            lines.append(f"energy{place} = e;")
    inputs = _names("raw T x{}", sources) + _names("int32 n{}", range(len(level.taps)))
    inputs += [*_names("T mix{}", sources), "T unit"]
    inputs += [] if shrink else ["T least", *_names("T p{}", bands)]
    outputs = ["raw T energy"] * shrink + ["raw T bands", *_names("T mean{}", sources)]
    return _kernel("fk_frame_analysis", inputs, outputs, lines)


@functools.cache
def _shrinkage(level: Level) -> cupy.ElementwiseKernel:
    """Shrink the bands in place, each by the mean energy around the point."""
    offsets = list(itertools.product(*((-1, 0, 1) if taps > 1 else (0,) for taps in level.taps)))
    lines = [*_addresses(level, offsets), "T ratio;"]
    for b in range(1, level.bands):
        total = " + ".join(_names(f"energy[{b - 1} * n + at{{}}]", range(len(offsets))))
        lines.append(f"ratio = ({total}) / (T({len(offsets)}) * p{b} * p{b} * variance);")
        lines.append(f"bands[{b - 1} * n + i] *= T(1) - T(1) / (T(1) + ratio * ratio);")
    inputs = ["raw T energy", *_names("int32 n{}", range(len(level.taps)))]
    inputs += [*_names("T p{}", range(1, level.bands)), "T variance"]
    return _kernel("fk_frame_shrinkage", inputs, ["raw T bands"], lines)


@functools.cache
def _synthesis(level: Level) -> cupy.ElementwiseKernel:
    """Put `weight` times the mean and the bands together again."""
    offsets, filters = _filters(level)
    lines = _addresses(level, [tuple(-shift for shift in offset) for offset in offsets])
    lines.append(f"T total = weight * ({_sum(filters[0], 'mean[at{}]')});")
    for b in range(1, level.bands):
        lines.append(f"total += {_sum(filters[b], f'bands[{b - 1} * n + at{{}}]')};")
    inputs = ["raw T mean", "raw T bands", *_names("int32 n{}", range(len(level.taps))), "T weight"]
    return _kernel("fk_frame_synthesis", inputs, ["T out"], [*lines, "out = total;"])
