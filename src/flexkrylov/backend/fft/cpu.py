"""Real FFTs on all cores, which pad, crop and multiply on the way and skip the rows that are zero.

They are about twice as fast as SciPy's, whose wheels use only the narrowest vectors. Sizes must
have no prime factor above 5. Axes before those of the grid are a batch.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .. import pool
from ..compiler.cpu.assembler import VECTOR_BYTES, MachineCode
from ..threads import split
from . import kernels
from .kernels import SLOT

Shape = tuple[int, ...]

#: The larger a radix, the fewer the passes; these still fit in the registers, or nearly.
RADICES = (8, 6, 9, 5, 4, 3, 2)


class _Plan(NamedTuple):
    passes: np.ndarray
    #: Where in the buffer each frequency ends up, in bytes; the first again at the end.
    order: np.ndarray
    #: Kept alive for `passes`, which has their addresses.
    twiddles: list[np.ndarray]


@functools.lru_cache(maxsize=64)
def _plan(n: int, dtype: np.dtype[Any]) -> _Plan:
    table, twiddles, order, length = [], [], np.zeros(1, np.int64), n
    before = 0  # The butterflies of the earlier passes.
    while length > 1:
        radix = next(r for r in RADICES if length % r == 0)
        angles = -2 * np.pi / length * np.outer(range(length // radix), range(radix))
        length //= radix
        twiddles.append(np.stack([np.cos(angles), np.sin(angles)], axis=-1).astype(dtype))
        kernel = kernels.butterflies(dtype, radix, length == 1)
        table += [kernel.address, n * SLOT, length * SLOT, twiddles[-1].ctypes.data, before]
        before += n // radix
        order = np.add.outer(np.arange(radix) * length * SLOT, order).ravel()
    return _Plan(np.array([len(twiddles), *table], np.int64), np.append(order, 0), twiddles)


def forward(x: np.ndarray, grid: Shape, factor: np.ndarray | None) -> np.ndarray:
    batch = x.shape[: x.ndim - len(grid)]
    spectrum = pool.empty((*batch, *grid[:-1], grid[-1] // 2 + 1), np.result_type(x, np.complex64))
    x = x if x.strides[-1] == x.itemsize else x.copy()
    _rows(
        kernels.rows_forward(x.dtype),
        x,
        spectrum[*map(slice, x.shape[:-1])],
        x.shape[-1],
        grid[-1],
    )
    for axis in reversed(range(len(batch), x.ndim - 1)):
        mine = factor if axis == len(batch) else None
        _columns(spectrum, spectrum, mine, x.shape[: axis + 1], inverse=False)
    return spectrum


def inverse(
    spectrum: np.ndarray, grid: Shape, target: Shape, factor: np.ndarray | None
) -> np.ndarray:
    batch, spectrum = spectrum.shape[: spectrum.ndim - len(grid)], np.ascontiguousarray(spectrum)
    work = spectrum if factor is None else pool.empty(spectrum.shape, spectrum.dtype)
    for axis in range(len(grid) - 1):
        _columns(spectrum, work, factor, (*batch, *target[: axis + 1]), inverse=True)
        spectrum, factor = work, None
    work.imag[..., :: grid[-1] // 2 + grid[-1] % 2] = 0
    out = pool.empty((*batch, *target), work.real.dtype)
    _rows(
        kernels.rows_inverse(out.dtype),
        work[*map(slice, out.shape[:-1])],
        out,
        target[-1],
        grid[-1],
    )
    return out


@functools.lru_cache(maxsize=64)
def _offsets(shape: Shape, strides: Shape) -> np.ndarray:
    steps = (
        np.arange(n, dtype=np.int64) * stride for n, stride in zip(shape, strides, strict=False)
    )
    return np.ravel(sum(np.ix_(*steps), np.int64(0)))


def _run(kernel: MachineCode, count: int, n: int, dtype: np.dtype[Any], *arguments: int) -> None:
    plan = _plan(n, dtype)

    def run(start: int, stop: int) -> None:
        buffer = pool.aligned((n + 2) * SLOT, np.uint8)
        addresses = plan.passes.ctypes.data, plan.order.ctypes.data
        kernel(start, stop, *arguments, n, *addresses, second=buffer.ctypes.data + SLOT)

    split(run, count, n * SLOT // dtype.itemsize)


def _rows(kernel: MachineCode, source: np.ndarray, target: np.ndarray, width: int, n: int) -> None:
    dtype, count = source.real.dtype, math.prod(source.shape[:-1])
    group, tables = SLOT // dtype.itemsize, []
    # The last group is filled up with a row of zeros, and one that nobody reads.
    spare = np.zeros((2, n + 2), dtype)
    for x, row in zip((source, target), spare, strict=True):
        starts = x.ctypes.data + _offsets(x.shape[:-1], x.strides)
        tables.append(np.append(starts, np.full(-count % group, row.ctypes.data, np.int64)))
    _run(kernel, len(tables[0]) // group, n, dtype, *(t.ctypes.data for t in tables), width)


def _columns(
    source: np.ndarray, target: np.ndarray, factor: np.ndarray | None, part: Shape, *, inverse: bool
) -> None:
    """Transform along the last axis of `part`, the corner of the pixels that matters."""
    axis, dtype = len(part) - 1, source.real.dtype
    n, stride = source.shape[axis], math.prod(source.shape[axis + 1 :])
    lanes = VECTOR_BYTES // dtype.itemsize
    starts = _offsets(part[:-1], tuple(s // source.itemsize for s in source.strides))
    strips = np.add.outer(starts, np.arange(0, stride - lanes + 1, lanes)).ravel()
    kind = "" if factor is None else "complex" if factor.dtype.kind == "c" else "real"
    addresses = (0 if a is None else a.ctypes.data for a in (strips, source, target, factor))
    counts = (n, part[-1]) if inverse else (part[-1], n)
    _run(
        kernels.columns(dtype, inverse, kind),
        len(strips),
        n,
        dtype,
        *addresses,
        stride,
        *counts,
    )
    if rest := stride % lanes:  # The last columns go through a strip of their own.

        def ends(x: np.ndarray) -> np.ndarray:
            return x.reshape(*x.shape[: axis + 1], -1)[*map(slice, part[:-1])][..., -rest:]

        def strip(x: np.ndarray) -> np.ndarray:
            filled = np.zeros((*part[:-1], n, lanes), x.dtype)
            filled[..., :rest] = ends(x)
            return filled

        last = strip(source)
        _columns(last, last, None if factor is None else strip(factor), part, inverse=inverse)
        ends(target)[...] = last[..., :rest]
