"""A real CSR matrix times a vector.

SciPy adds up a row in one sum, so each entry waits for the one before. Here there are several.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from .. import pool
from ..threads import split
from .assembler import Assembler, Kernel

SUMS = 4


def product(matrix: Any, x: np.ndarray) -> np.ndarray:
    """Return `matrix @ x`, on all cores."""
    rows, index = matrix.shape[0], matrix.indices.dtype
    x, out = np.ascontiguousarray(x, matrix.dtype), pool.empty((rows,), matrix.dtype)
    parts = np.ascontiguousarray(matrix.data), np.ascontiguousarray(matrix.indices)
    starts = np.ascontiguousarray(matrix.indptr, index)
    addresses = [a.ctypes.data for a in (starts, *parts, x, out)]
    kernel = _kernel(matrix.dtype, index.itemsize)
    split(lambda i, j: kernel(i, j, *addresses), rows, matrix.nnz // rows + 1)
    return out


@functools.cache
def _kernel(dtype: np.dtype[Any], index_size: int) -> Kernel:
    code, size = Assembler(dtype), dtype.itemsize
    start, stop, starts, values, columns, x, out = code.arguments(7)
    for row in code.loop(start, stop):
        sums = [code.constant(0, 1)] * SUMS
        ends = (code.entry(starts, row + i, index_size) for i in (0, 1))
        for begin, end, count in code.spans(next(ends), next(ends), SUMS):
            for i in code.loop(begin, end, count, sums):
                for n in range(count):
                    at = x + code.entry(columns, i + n, index_size) * size
                    sums[n] += code.load(values + (i + n) * size, 1) * code.load(at, 1)
        code.store(out + row * size, sum(sums[1:], sums[0]))
    return code.compile()
