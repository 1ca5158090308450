"""A stencil, tile by tile in cache.

A tile and its halo lie in a flat buffer, where an offset along any axis is a constant distance.
Each stage is then one simple loop. What it gets wrong at the ends of rows stays within the halo.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ... import pool
from ...arrays import Array, Scalar
from ...threads import split
from ..stages import Offset, Recipe, program_of
from ..terms import evaluate
from .assembler import Assembler, MachineCode, Value

#: What all the buffers of a tile should fit in: most of a core's L2 cache.
CACHE_BYTES = 400 << 10
#: Starting a row of a tile costs as much as this many of its elements: a miss of the prefetcher.
ROW_COST = 24
#: The sides that a buffer may have. They are few, since each choice is compiled by itself.
SIDES = (8, 12, 16, 20, 24, 32, 40, 48, 64, 80, 96, 128, 160, 224, 288, 1024, 4096)


def apply(recipe: Recipe, inputs: Sequence[Array], numbers: Sequence[Scalar]) -> Array:
    dtype, shape, program = inputs[0].dtype, inputs[0].shape, program_of(recipe)
    inputs, out = [np.ascontiguousarray(x, dtype) for x in inputs], pool.empty(shape, dtype)
    sides, origins = _tiles(recipe, shape, dtype.itemsize)
    kernel, packed = _kernel(recipe, dtype, sides), np.array(numbers, dtype).tobytes()
    addresses = [x.ctypes.data for x in (origins, out, *inputs)]

    def run(start: int, stop: int) -> None:
        work = pool.aligned((max(program.buffers) + 2) * _pitch(sides), dtype)
        work.fill(1)
        kernel(start, stop, work.ctypes.data, *shape, *addresses, second=packed)

    split(run, len(origins), len(program.stages) * math.prod(sides))
    return out


def _pitch(sides: Offset) -> int:
    """Return the distance between buffers, which puts each at its own offset in a page."""
    return -(-math.prod(sides) // 1024) * 1024 + 80


@functools.lru_cache(maxsize=64)
def _tiles(recipe: Recipe, shape: Offset, itemsize: int) -> tuple[Offset, np.ndarray]:
    """Return the sides of a buffer that make for the least work, and where the tiles start."""
    program = program_of(recipe)
    halos, held = program.halo.sum(axis=0).tolist(), (max(program.buffers) + 1) * itemsize

    def work(sides: Offset) -> float:
        counts = [max(n / (s - h), 1) for n, s, h in zip(shape, sides, halos, strict=True)]
        # In an image the last tile's waste is small, and not worth code for each size.
        tiles = math.prod(map(math.ceil, counts) if len(shape) == 3 else counts)
        spill = 1 + 0.3 * max(0.0, math.log2(held * math.prod(sides) / CACHE_BYTES))
        return tiles * math.prod(sides[:-1]) * (sides[-1] + ROW_COST) * spill

    options = [[s for s in SIDES if s > halo] or [4 * halo + -4 * halo % 8] for halo in halos]
    options[-1] = [s for s in options[-1] if s % 8 == 0]
    sides = min(itertools.product(*options), key=work)
    starts = (range(0, n, s - h) for n, s, h in zip(shape, sides, halos, strict=True))
    return sides, np.array(list(itertools.product(*starts)), np.int64)


@functools.cache
def _kernel(recipe: Recipe, dtype: np.dtype[Any], sides: Offset) -> MachineCode:
    code, program, ndim = Assembler(dtype), program_of(recipe), recipe.ndim
    start, stop, work, *rest = code.arguments(5 + ndim + recipe.inputs)
    shape, (origins, out, *inputs) = rest[:ndim], rest[ndim:]
    size, lanes, before = dtype.itemsize, code.lanes, program.halo[0].tolist()
    strides = [math.prod(sides[axis + 1 :]) for axis in range(ndim)]
    # One cache line in, since a loop that starts on a whole vector may read before its buffer.
    places = [64 + buffer * _pitch(sides) * size for buffer in program.buffers]
    for tile in code.loop(start, stop):
        corner = [code.entry(origins, tile * ndim + axis) - before[axis] for axis in range(ndim)]
        for value, source in enumerate(inputs):
            _read(code, work + places[value], source, corner, shape, sides)
        for stage in program.stages:
            low, high = (program.halo - program.reach[stage.values[0]]) @ strides
            for i in code.loop(
                low // lanes * lanes * size, (math.prod(sides) - high) * size, lanes * size
            ):
                here = work + i

                def leaf(value: int, offset: Offset | None, here: Value = here) -> Value:
                    if offset is None:
                        return code.load(code.second + value * size, 1)
                    return code.load(here + (places[value] + size * np.dot(offset, strides)), lanes)

                for value, x in zip(stage.values, evaluate(stage.terms, code, leaf), strict=True):
                    code.store(here + places[value], x)
        _write(code, work + places[-1], out, corner, shape, sides, program.halo.T.tolist())
    return code.compile()


def _rows(
    code: Assembler,
    bounds: list[tuple[Any, Any]],
    corner: list[Value],
    shape: list[Value],
    sides: Offset,
) -> Iterator[tuple[Any, Any]]:
    """Loop over the rows of a tile; yield where each starts in the buffer and in the array."""
    if not bounds:
        yield 0, 0
        return
    axis = len(bounds) - 1
    for inner, outer in _rows(code, bounds[:-1], corner, shape, sides):
        for i in code.loop(*bounds[-1]):
            row = _wrapped(code, corner[axis] + i, shape[axis])
            yield (inner + i) * sides[axis + 1], (outer + row) * shape[axis + 1]


def _wrapped(code: Assembler, index: Value, length: Value) -> Value:
    rest = index % length
    return code.where(rest < 0, rest + length, rest)


def _read(
    code: Assembler,
    buffer: Value,
    source: Value,
    corner: list[Value],
    shape: list[Value],
    sides: Offset,
) -> None:
    """Copy a tile and its halo out of the periodic array at `source`."""
    size, lanes, width = code.itemsize, code.lanes, shape[-1]
    first = _wrapped(code, corner[-1], width)
    for inner, outer in _rows(code, [(0, side) for side in sides[:-1]], corner, shape, sides):
        target, row, column = buffer + inner * size, source + outer * size, [first]
        for i in code.loop(0, sides[-1], lanes, column):
            at, after = column[0], column[0] + lanes
            for wraps in code.when(after > width):
                for j in code.loop(0, lanes) if wraps else ():
                    code.store(target + (i + j) * size, code.load(row + (at + j) % width * size, 1))
                if not wraps:
                    code.prefetch(row + (at + 2 * width) * size)
                    code.store(target + i * size, code.load(row + at * size, lanes))
            column[0] = code.where(after < width, after, after - width)


def _write(
    code: Assembler,
    buffer: Value,
    out: Value,
    corner: list[Value],
    shape: list[Value],
    sides: Offset,
    halos: list[list[int]],
) -> None:
    """Copy a tile without its halo to the array at `out`."""
    axes = zip(corner, shape, sides, halos, strict=True)
    bounds = [(before, code.minimum(n - c, side - after)) for c, n, side, (before, after) in axes]
    size = code.itemsize
    for inner, outer in _rows(code, bounds[:-1], corner, shape, sides):
        source, target = buffer + inner * size, out + (outer + corner[-1]) * size
        for begin, end, lanes in code.spans(*bounds[-1]):
            for i in code.loop(begin, end, lanes):
                code.store(target + i * size, code.load(source + i * size, lanes))
