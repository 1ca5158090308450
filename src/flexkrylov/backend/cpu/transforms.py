"""Large padded FFTs in slabs along the first axis, which spares them four passes over memory.

A slab is padded, transformed along its other axes and cropped while it is in cache. Whole arrays
come from the pool, and only the transform along the first axis sees them, in place.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.fft

from .. import pool
from ..threads import split, thread_count

SLAB_BYTES = 1 << 20


def forward(x: np.ndarray, grid: tuple[int, ...], transfer: np.ndarray | None) -> np.ndarray:
    spectrum = pool.empty((*grid[:-1], grid[-1] // 2 + 1), np.result_type(x, np.complex64))

    def transform(rows: slice) -> None:
        spectrum[rows] = scipy.fft.rfftn(x[rows], grid[1:])

    _in_slabs(transform, len(x), spectrum[0])
    spectrum[len(x) :] = 0
    spectrum = scipy.fft.fft(spectrum, axis=0, overwrite_x=True, workers=thread_count())
    return spectrum if transfer is None else _multiply(spectrum, transfer, spectrum)


def inverse(
    spectrum: np.ndarray,
    grid: tuple[int, ...],
    target: tuple[int, ...],
    transfer: np.ndarray | None,
) -> np.ndarray:
    if transfer is not None:
        spectrum = _multiply(spectrum, transfer, pool.empty(spectrum.shape, spectrum.dtype))
    spectrum = scipy.fft.ifft(spectrum, None, 0, "forward", True, thread_count())
    out = pool.empty(target, spectrum.real.dtype)

    def transform(rows: slice) -> None:
        slab = scipy.fft.irfftn(spectrum[rows], grid[1:], norm="forward")
        out[rows] = slab[:, *map(slice, target[1:])]

    _in_slabs(transform, len(out), spectrum[0])
    return out


def _in_slabs(task: Callable[[slice], None], count: int, row: np.ndarray) -> None:
    # Rows are transformed several at a time, in vector registers.
    step = 16 * max(SLAB_BYTES // (16 * row.nbytes), 1) if row.ndim == 1 else 1

    def run(start: int, stop: int) -> None:
        for first in range(start, stop, step):
            task(slice(first, min(first + step, stop)))

    split(run, count, row.size)


def _multiply(x: np.ndarray, y: np.ndarray, out: np.ndarray) -> np.ndarray:
    split(lambda i, j: np.multiply(x[i:j], y[i:j], out=out[i:j]), len(x), x[0].size)
    return out
