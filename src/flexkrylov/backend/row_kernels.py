"""Products with a set of rows, a cache-sized block of columns at a time.

The rows are separate arrays, given by address. They are taken four at a time, so that the block
of the other operand is loaded once for four rows. If they are `short`, all but the last hold
16-bit whole numbers.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from . import pool
from .arrays import Array
from .compiler.cpu.assembler import Assembler, MachineCode, Value
from .threads import split

#: Columns in a block: long enough for the prefetcher, while two such pieces stay in the L2 cache.
#: Sums are taken in the vectors' precision over a block, and then in float64.
BLOCK = 8192
GROUP = 4


def project(rows: Sequence[int], *vectors: Array, short: bool = False) -> np.ndarray:
    """Return the inner products of each of `vectors`, which are contiguous, with each row."""
    x, table = vectors[0], np.array(rows, np.int64)
    sums = np.zeros((-(-x.size // BLOCK), len(vectors), len(rows)), x.dtype)
    kernel = _projection(x.dtype, len(vectors), short)
    arguments = x.size, len(rows), *(a.ctypes.data for a in (table, sums, *vectors))
    split(lambda i, j: kernel(i, j, *arguments), len(sums), BLOCK * len(rows))
    return np.asarray(sums.sum(axis=0, dtype=float))


def add(
    rows: Sequence[int],
    y: np.ndarray,
    factor: float,
    w: Array,
    t: np.ndarray | None = None,
    *,
    short: bool = False,
) -> tuple[Array, float]:
    """Return factor w + Σ y[j] row[j], and its squared norm.

    With `t`, Σ t[j] row[j] over the other rows is first added to the last row, in place.
    """
    out, table = pool.empty(w.shape, w.dtype), np.array(rows, np.int64)
    squares, twice = np.zeros(-(-w.size // BLOCK), w.dtype), t is not None
    numbers = np.concatenate([[factor], y, [] if t is None else t]).astype(w.dtype).tobytes()
    kernel = _addition(w.dtype, twice, short)

    def run(start: int, stop: int) -> None:
        spare = np.empty(BLOCK * twice, w.dtype)
        addresses = (a.ctypes.data for a in (table, squares, w, out, spare))
        kernel(start, stop, w.size, len(rows), *addresses, second=numbers)

    split(run, len(squares), BLOCK * (len(rows) + 1))
    return out, float(squares.sum(dtype=float))


def pack(x: Array, out: Array, largest: int) -> float:
    """Round `x` into the 16-bit `out`, whose values then reach `largest`; return their unit."""
    peaks = np.zeros(-(-x.size // BLOCK), x.dtype)
    search, rounding = _packing(x.dtype)
    split(lambda i, j: search(i, j, x.size, x.ctypes.data, peaks.ctypes.data), len(peaks), BLOCK)
    unit = float(peaks.max()) / largest or 1.0
    second = np.array(unit, x.dtype).tobytes()
    arguments = x.size, x.ctypes.data, out.ctypes.data
    split(lambda i, j: rounding(i, j, *arguments, second=second), len(peaks), BLOCK)
    return unit


#: Loads so many lanes of a vector, from an index on.
Loader = Callable[[Value, int], Value]


def _loader(code: Assembler, address: Value, *, short: bool = False) -> Loader:
    if short:
        return lambda i, lanes: code.load_short(address + i * 2, lanes)
    return lambda i, lanes: code.load(address + i * code.itemsize, lanes)


def _groups(
    code: Assembler, table: Value, count: Value, *, short: bool, last: bool
) -> Iterator[tuple[Value, list[Loader]]]:
    """Loop over the rows, the `last` one too or not; yield the first number of a group, and it."""
    for begin, end, size in code.spans(0, count - int(short or not last), GROUP):
        for j in code.loop(begin, end, size):
            yield j, [_loader(code, code.entry(table, j + n), short=short) for n in range(size)]
    if short and last:
        yield count - 1, [_loader(code, code.entry(table, count - 1))]


def _block(code: Assembler, block: Value, length: Value) -> list[tuple[Any, Value, int]]:
    return code.spans(block * BLOCK, code.minimum(block * BLOCK + BLOCK, length))


def _sweep(code: Assembler, spans: list[tuple[Any, Value, int]]) -> Iterator[tuple[Value, int]]:
    """Loop over a block; yield the index, and the number of lanes."""
    for begin, end, lanes in spans:
        for i in code.loop(begin, end, lanes):
            yield i, lanes


def _accumulate(
    code: Assembler,
    spans: list[tuple[Any, Value, int]],
    products: list[tuple[Loader, Loader, Value]],
) -> None:
    """For each of `products`, add the inner product of its two vectors to its address."""
    for begin, end, lanes in spans:
        sums = [code.constant(0, lanes)] * len(products)
        for i in code.loop(begin, end, lanes, sums):
            loaded = {x: x(i, lanes) for x in dict.fromkeys(x for p in products for x in p[:2])}
            for n, (x, y, _) in enumerate(products):
                sums[n] += loaded[x] * loaded[y]
        for total, (*_, target) in zip(sums, products, strict=True):
            code.store(target, code.load(target, 1) + code.total(total))


@functools.cache
def _projection(dtype: np.dtype[Any], operands: int, short: bool) -> MachineCode:
    code = Assembler(dtype)
    start, stop, length, count, table, sums, *vectors = code.arguments(6 + operands)
    for block in code.loop(start, stop):
        spans = _block(code, block, length)
        loaders = [_loader(code, x) for x in vectors]
        for j, rows in _groups(code, table, count, short=short, last=True):
            products = [
                (row, x, sums + ((block * operands + v) * count + j + n) * code.itemsize)
                for n, row in enumerate(rows)
                for v, x in enumerate(loaders)
            ]
            _accumulate(code, spans, products)
    return code.compile()


@functools.cache
def _addition(dtype: np.dtype[Any], twice: bool, short: bool) -> MachineCode:
    code, size = Assembler(dtype), dtype.itemsize
    start, stop, length, count, table, squares, w, out, spare = code.arguments(9)

    def number(index: Any) -> Value:
        return code.load(code.second + index * size, 1)

    for step in code.loop(start, stop):
        # Backwards, to start on the columns that `project` has just left in the cache.
        block = (length - 1) / BLOCK - step
        spans, factor = _block(code, block, length), number(0)
        # The corrections are of the size of a last digit: added one by one they would be lost.
        targets = [out, spare - block * (BLOCK * size)][: 1 + twice]
        for i, lanes in _sweep(code, spans):
            at = i * size
            code.store(out + at, factor * code.load(w + at, lanes))
            if twice:
                code.store(targets[1] + at, code.constant(0, lanes))
        for j, rows in _groups(code, table, count, short=short, last=not twice):
            weights = [
                [number(s * count + j + 1 + n) for n in range(len(rows))] for s in range(1 + twice)
            ]
            for i, lanes in _sweep(code, spans):
                at, values = i * size, [row(i, lanes) for row in rows]
                for target, ys in zip(targets, weights, strict=True):
                    terms = (y * x for y, x in zip(ys, values, strict=True))
                    code.store(target + at, sum(terms, code.load(target + at, lanes)))
        if twice:
            last, weight = code.entry(table, count - 1), number(count)
            for i, lanes in _sweep(code, spans):
                at = i * size
                x = code.load(last + at, lanes) + code.load(targets[1] + at, lanes)
                code.store(last + at, x)
                code.store(out + at, code.load(out + at, lanes) + weight * x)
        _accumulate(code, spans, [(result := _loader(code, out), result, squares + block * size)])
    return code.compile()


@functools.cache
def _packing(dtype: np.dtype[Any]) -> tuple[MachineCode, MachineCode]:
    """Return the kernel that finds each block's largest size, and the one that rounds."""
    code = Assembler(dtype)
    start, stop, length, x, peaks = code.arguments(5)
    for block in code.loop(start, stop):
        place = peaks + block * code.itemsize
        for begin, end, lanes in _block(code, block, length):
            most = [code.constant(0, lanes)]
            for i in code.loop(begin, end, lanes, most):
                most[0] = code.maximum(abs(_loader(code, x)(i, lanes)), most[0])
            for lane in range(lanes):
                one = code.shuffle(most[0], most[0], [lane])
                code.store(place, code.maximum(one, code.load(place, 1)))
    search, code = code.compile(), Assembler(dtype)
    start, stop, length, x, out = code.arguments(5)
    for block in code.loop(start, stop):
        unit = code.load(code.second, 1)
        for i, lanes in _sweep(code, _block(code, block, length)):
            code.store_short(out + i * 2, _loader(code, x)(i, lanes) / unit)
    return search, code.compile()
