"""The compiled parts of `fft.cpu`: one FFT in each lane of a vector.

A buffer holds a slot for each point: a vector of real parts, then one of imaginary parts. Passes
of decimation in frequency work on it in place, and leave the frequencies in an order that a table
undoes. The inverse transform is the forward one with the two parts exchanged.
"""

from __future__ import annotations

import cmath
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..compiler.cpu.assembler import VECTOR_BYTES, Assembler, MachineCode, Value
from ..compiler.terms import Pair

SLOT = 2 * VECTOR_BYTES
#: A strip of columns is asked for this many rows ahead: no prefetcher follows so long a stride.
AHEAD = 12
#: While it computes, each butterfly asks for this many cache lines of what is needed next. That
#: makes about one for each point. The slot before the buffer says where they are.
LINES = 2


def _get(code: Assembler, slot: Value) -> Pair:
    return Pair(code.load(slot, code.lanes), code.load(slot + VECTOR_BYTES, code.lanes))


def _put(code: Assembler, slot: Value, z: Pair) -> None:
    code.store(slot, z.real)
    code.store(slot + VECTOR_BYTES, z.imag)


def _exchanged(z: Pair) -> Pair:
    return Pair(z.imag, z.real)


def _turned(z: Pair, k: int, n: int) -> Pair:
    """Return z exp(−2πi k / n)."""
    if 4 * k == n:
        return Pair(z.imag, -z.real)
    return z * cmath.exp(-2j * cmath.pi * k / n) if k else z


def _dft(x: list[Pair]) -> list[Pair]:
    n = len(x)
    if n == 2:
        return [x[0] + x[1], x[0] - x[1]]
    if n in (3, 5):
        sums, gaps = zip(*((x[j] + x[-j], x[j] - x[-j]) for j in range(1, n // 2 + 1)), strict=True)
        y = [sum(sums, x[0])] * n
        for k in range(1, n // 2 + 1):
            roots = [cmath.exp(2j * cmath.pi * j * k / n) for j in range(1, n // 2 + 1)]
            even = sum((z * w.real for z, w in zip(sums, roots, strict=True)), x[0])
            first, *rest = (z * w.imag for z, w in zip(gaps, roots, strict=True))
            odd = _turned(sum(rest, first), 1, 4)
            y[k], y[-k] = even + odd, even - odd
        return y
    p = 2 if n % 2 == 0 else 3
    parts = [_dft(x[j::p]) for j in range(p)]
    columns = [
        _dft([_turned(part[k], j * k, n) for j, part in enumerate(parts)]) for k in range(n // p)
    ]
    return [column[j] for j in range(p) for column in columns]


@functools.cache
def butterflies(dtype: np.dtype[Any], radix: int, last: bool) -> MachineCode:
    """Make one pass over the buffer. The `last` has no twiddle factors."""
    code, size = Assembler(dtype), dtype.itemsize
    length, step, twiddles, before = code.arguments(4)
    starts, strides = ([code.entry(code.second - SLOT, 2 * s + i) for s in (0, 1)] for i in (0, 1))
    coming = [
        start + stride * (LINES * before) for start, stride in zip(starts, strides, strict=True)
    ]
    for block in code.loop(code.second, code.second + length, step * radix, coming):
        moving = [twiddles, *coming]
        for first in code.loop(block, block + step, SLOT, moving):
            for s, stride in [*enumerate(strides, 1)] * LINES:
                code.prefetch(moving[s])
                moving[s] += stride
            slots = [first + step * k for k in range(radix)]
            for k, z in enumerate(_dft([_get(code, slot) for slot in slots])):
                if k and not last:
                    z *= Pair(*(code.load(moving[0] + (2 * k + i) * size, 1) for i in (0, 1)))
                _put(code, slots[k], z)
            moving[0] += 2 * radix * size
        coming[:] = moving[1:]
    return code.compile()


def _transform(code: Assembler, plan: Value, *coming: Value | int) -> None:
    """Run the passes of a plan: their number, and for each a kernel and its four arguments.

    Meanwhile two runs of memory are fetched; `coming` has the start and the stride of each.
    """
    for i, number in enumerate(coming):
        code.set_entry(code.second - SLOT, i, number)
    for n in code.loop(0, code.entry(plan, 0)):
        code.call(code.entry(plan, 5 * n + 1), plan + (5 * n + 2) * 8, code.second)


def _coming_rows(
    code: Assembler, sources: Value, targets: Value, group: Value, stop: Value
) -> tuple[Value | int, ...]:
    """Return the runs of the next group's sources, and of this group's targets."""
    following = code.minimum(group + 1, stop - 1)
    source, target = (
        code.entry(table, 2 * code.lanes * n)
        for table, n in ((sources, following), (targets, group))
    )
    return source, SLOT, target, SLOT


def _clear(code: Assembler, start: Value, stop: Value) -> None:
    for i in code.loop(start, stop):
        _put(code, code.second + i * SLOT, Pair(*[code.constant(0, code.lanes)] * 2))


def _transposed(code: Assembler, rows: list[Value]) -> list[Value]:
    lanes, bit = code.lanes, 1
    while bit < lanes:
        low = [i if not i & bit else lanes + i - bit for i in range(lanes)]
        high = [i + bit for i in low]
        rows = [
            code.shuffle(rows[r & ~bit], rows[r | bit], high if r & bit else low)
            for r in range(lanes)
        ]
        bit *= 2
    return rows


def _blocks(code: Assembler, count: Value, size: int) -> Iterator[Value]:
    """Loop over where blocks of `size` start. The last one overlaps the one before it."""
    for i in code.loop(0, count, size):
        yield code.minimum(i, count - size)


def _row_starts(code: Assembler, table: Value, group: Value, part: Value | int) -> list[Value]:
    return [code.entry(table, (2 * group + part) * code.lanes + r) for r in range(code.lanes)]


@functools.cache
def rows_forward(dtype: np.dtype[Any]) -> MachineCode:
    """Turn real rows into half spectra, two to a lane: as its real and its imaginary part."""
    code = Assembler(dtype)
    start, stop, sources, targets, width, n, plan, order = code.arguments(8)
    size, lanes, buffer = code.itemsize, code.lanes, code.second
    for group in code.loop(start, stop):
        for part in code.loop(0, 2):
            rows = _row_starts(code, sources, group, part)
            for i in _blocks(code, width, lanes):
                columns = _transposed(code, [code.load(row + i * size, lanes) for row in rows])
                for j, column in enumerate(columns):
                    code.store(buffer + (i + j) * SLOT + part * VECTOR_BYTES, column)
        _clear(code, width, n)
        _transform(code, plan, *_coming_rows(code, sources, targets, group, stop))
        for part in (0, 1):  # type: ignore[assignment]
            rows = _row_starts(code, targets, group, part)
            for i in _blocks(code, n / 2 + 1, lanes // 2):
                columns = []
                for k in (i + j for j in range(lanes // 2)):
                    z, w = (_get(code, buffer + code.entry(order, at)) for at in (k, n - k))
                    twice = (
                        (z.imag + w.imag, w.real - z.real)
                        if part
                        else (z.real + w.real, z.imag - w.imag)
                    )
                    columns += [x * 0.5 for x in twice]
                for row, x in zip(rows, _transposed(code, columns), strict=True):
                    code.store(row + i * (2 * size), x)
    return code.compile()


@functools.cache
def rows_inverse(dtype: np.dtype[Any]) -> MachineCode:
    """Undo `rows_forward`. The spectra's first and Nyquist entries must be real."""
    code = Assembler(dtype)
    start, stop, sources, targets, width, n, plan, order = code.arguments(8)
    size, lanes, buffer = code.itemsize, code.lanes, code.second
    for group in code.loop(start, stop):
        starts = [_row_starts(code, sources, group, part) for part in (0, 1)]
        for i in _blocks(code, n / 2 + 1, lanes // 2):
            a, b = (
                _transposed(code, [code.load(row + i * (2 * size), lanes) for row in rows])
                for rows in starts
            )
            for j in range(lanes // 2):
                ar, ai, br, bi = *a[2 * j : 2 * j + 2], *b[2 * j : 2 * j + 2]
                _put(code, buffer + (n - i - j) * SLOT, Pair(br - ai, ar + bi))
                _put(code, buffer + (i + j) * SLOT, Pair(br + ai, ar - bi))
        _transform(code, plan, *_coming_rows(code, sources, targets, group, stop))
        for part in code.loop(0, 2):
            rows, half = _row_starts(code, targets, group, part), buffer + (1 - part) * VECTOR_BYTES
            for i in _blocks(code, width, lanes):
                columns = [code.load(half + code.entry(order, i + j), lanes) for j in range(lanes)]
                for row, x in zip(rows, _transposed(code, columns), strict=True):
                    code.store(row + i * size, x)
    return code.compile()


@functools.cache
def columns(dtype: np.dtype[Any], inverse: bool, factor_kind: str) -> MachineCode:
    """Transform strips of columns, with a "real" or "complex" factor on the frequencies."""
    code = Assembler(dtype)
    start, stop, strips, source, target, factors, stride, given, wanted, n, plan, order = (
        code.arguments(12)
    )
    lanes, size = code.lanes, code.itemsize
    factor_size = size if factor_kind == "real" else 2 * size

    def scaled(z: Pair, at: Value) -> Pair:
        if not factor_kind:
            return z
        factor = factors + at * factor_size
        code.prefetch(factor + stride * (AHEAD * factor_size) + SLOT)
        return z * (
            code.load(factor, lanes)
            if factor_kind == "real"
            else Pair(*code.load_parts(factor, lanes))
        )

    for strip in code.loop(start, stop):
        first = code.entry(strips, strip)
        for i in code.loop(0, given):
            at = first + i * stride
            code.prefetch(source + (at + stride * AHEAD) * (2 * size) + (SLOT - 1))
            z = Pair(*code.load_parts(source + at * (2 * size), lanes))
            _put(code, code.second + i * SLOT, _exchanged(scaled(z, at)) if inverse else z)
        _clear(code, given, n)
        following = code.entry(strips, code.minimum(strip + 1, stop - 1))
        runs = [(source, 2 * size), (factors, factor_size) if factor_kind else (target, 2 * size)]
        coming = ((x + following * each + (lanes * each - 1), stride * each) for x, each in runs)
        _transform(code, plan, *itertools.chain(*coming))
        for i in code.loop(0, wanted):
            at, z = first + i * stride, _get(code, code.second + code.entry(order, i))
            code.prefetch(target + (at + stride * AHEAD) * (2 * size) + (SLOT - 1))
            z = _exchanged(z) if inverse else scaled(z, at)
            code.store_parts(target + at * (2 * size), z.real, z.imag)
    return code.compile()
