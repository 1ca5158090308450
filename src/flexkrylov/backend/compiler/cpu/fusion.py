"""A formula of `compiler.fusion` as one threaded pass over memory."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ... import pool
from ...threads import split
from ..plain import fusion as plain
from ..terms import evaluate, recorded
from .assembler import Assembler, MachineCode, Value


def apply(formula: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    first, signature = arguments[0], list[Any]()
    for a in arguments:
        if type(a) is float:
            signature.append(None)
        elif type(a) is np.ndarray and a.shape == first.shape and a.flags.c_contiguous:
            signature.append(a.dtype)
        else:
            return _broadcast(formula, arguments)
    if first.size <= 1 or (plan := _plan(formula, tuple(signature))) is None:
        return _broadcast(formula, arguments)
    kernel, real, dtypes, several = plan
    numbers = np.array([a if type(a) is float else 0.0 for a in arguments], real)
    results, table, places = (
        [pool.empty(first.shape, d) for d in dtypes],
        _address(numbers),
        list[int](),
    )
    for n, a in enumerate((*arguments, *results)):
        places += table + n * real.itemsize if type(a) is float else _address(a), 0
    split(lambda start, stop: kernel(0, 1, start, stop, *places), first.size)
    return tuple(results) if several else results[0]


def _address(a: np.ndarray) -> int:
    """Return `a.ctypes.data`, mostly in half its time."""
    return (
        ctypes.addressof(ctypes.c_char.from_buffer(a.data)) if a.flags.writeable else a.ctypes.data
    )


@functools.cache
def _plan(formula: Callable[..., Any], signature: tuple[Any, ...]) -> Any:
    """Return the kernel and the dtypes for floats and like arrays; None if any needs converting."""
    real = np.finfo(signature[0]).dtype
    dtypes = {"r": real, "c": np.result_type(real, np.complex64)}
    kinds = "".join("rc"[d is not None and d.kind == "c"] for d in signature)
    if any(d is not None and d != dtypes[k] for d, k in zip(signature, kinds, strict=True)):
        return None
    varying = tuple(d is not None for d in signature)
    kernel, result_kinds, several = _kernel(formula, real, kinds, varying)
    return kernel, real, [dtypes[kind] for kind in result_kinds], several


def _broadcast(formula: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    shape, real = arguments[0].shape, np.finfo(arguments[0].dtype).dtype
    dtypes = {"r": real, "c": np.result_type(real, np.complex64)}
    kinds = "".join("rc"[np.iscomplexobj(a)] for a in arguments)
    arrays = [np.asarray(a, dtypes[kind]) for a, kind in zip(arguments, kinds, strict=True)]
    if all(a.size == 1 or (a.shape == shape and a.flags.c_contiguous) for a in arrays):
        views = [a.reshape(1, -1) for a in arrays]
    elif all(a.shape in (shape, shape[-1:]) or a.size == 1 or len(shape) == 2 for a in arrays):
        views = [a.reshape(-1, a.shape[-1] if a.ndim else 1) for a in arrays]
        views = [a if a.strides[1] == a.itemsize else a.copy() for a in views]
    else:
        return plain.apply(formula, arguments)
    kernel, result_kinds, several = _kernel(
        formula, real, kinds, tuple(a.shape[1] > 1 for a in views)
    )
    rows, columns = views[0].shape
    results = [pool.empty(shape, dtypes[kind]) for kind in result_kinds]
    views += [result.reshape(rows, columns) for result in results]
    places = [n for a in views for n in (a.ctypes.data, a.strides[0] * (len(a) > 1))]
    if rows == 1:
        split(lambda start, stop: kernel(0, 1, start, stop, *places), columns)
    else:
        split(lambda start, stop: kernel(start, stop, 0, columns, *places), rows, columns)
    return tuple(results) if several else results[0]


@functools.cache
def _kernel(
    formula: Callable[..., Any], dtype: np.dtype[Any], kinds: str, varying: tuple[bool, ...]
) -> tuple[MachineCode, str, bool]:
    """Compile `formula`. The arguments that are not `varying` are constant in a row."""
    code, (terms, result_kinds, several) = Assembler(dtype), recorded(formula, kinds)
    sizes = [dtype.itemsize * (1 + (kind == "c")) for kind in kinds + result_kinds]
    top, bottom, left, right, *places = code.arguments(4 + 2 * len(sizes))

    def read(n: int, address: Value, lanes: int) -> list[Value]:
        return code.load_parts(address, lanes) if kinds[n] == "c" else [code.load(address, lanes)]

    for row in code.loop(top, bottom):
        starts = [first + row * step for first, step in zip(places[::2], places[1::2], strict=True)]
        values = {n: read(n, starts[n], 1) for n in range(len(kinds)) if not varying[n]}
        for begin, end, lanes in code.spans(left, right):
            for i in code.loop(begin, end, lanes):
                values |= {
                    n: read(n, starts[n] + i * sizes[n], lanes)
                    for n in range(len(kinds))
                    if varying[n]
                }
                found = evaluate(terms, code, lambda n, part, values=values: values[n][part])
                for n, kind in enumerate(result_kinds, len(kinds)):
                    parts = [code.spread(found.pop(0), lanes) for _ in range(1 + (kind == "c"))]
                    (code.store_parts if kind == "c" else code.store)(
                        starts[n] + i * sizes[n], *parts
                    )
    return code.compile(), result_kinds, several
