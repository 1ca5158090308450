"""Recycled host memory for long vectors: on the CPU what CuPy's pool is on the GPU.

Kernels return new arrays, so nothing is ever overwritten behind a caller's back. Inside
`recycling()` the memory of an array that is no longer referenced serves the next one, so a
solver's loop asks the system for nothing and takes no page faults.
"""

from __future__ import annotations

import math
import mmap
import tracemalloc
import weakref
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

#: The system's allocator recycles smaller blocks well enough.
MIN_POOLED_BYTES = 1 << 17
HUGE_PAGE_BYTES = 1 << 21

_spare: ContextVar[dict[int, list[np.ndarray]] | None] = ContextVar("spare", default=None)


@contextmanager
def recycling() -> Iterator[None]:
    """Recycle memory inside this block, and release it at the end of the outermost one."""
    if _spare.get() is not None:
        yield
        return
    spare: dict[int, list[np.ndarray]] = defaultdict(list)
    token = _spare.set(spare)
    try:
        yield
    finally:
        _spare.reset(token)
        spare.clear()


def empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Return an uninitialised C-ordered array."""
    spare = _spare.get()
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if spare is None or size < MIN_POOLED_BYTES:
        return np.empty(shape, dtype)
    block = spare[size].pop() if spare[size] else _new_block(size)
    # Through a memoryview, so that views of the array keep the array alive, not just the block.
    array = np.frombuffer(block.data, dtype)
    weakref.finalize(array, _give_back, spare, block).atexit = False
    return array.reshape(shape)


def _new_block(size: int) -> np.ndarray:
    """Return fresh memory; on Linux in huge pages, which take far fewer page faults."""
    # Mapped memory is invisible to tracemalloc, so it is not used while that is counting.
    if size < HUGE_PAGE_BYTES or not hasattr(mmap, "MADV_HUGEPAGE") or tracemalloc.is_tracing():
        return np.empty(size, np.uint8)
    try:
        pages = mmap.mmap(-1, size + HUGE_PAGE_BYTES, mmap.MAP_PRIVATE)
        block = np.frombuffer(pages, np.uint8)
        start = -block.ctypes.data % HUGE_PAGE_BYTES
        pages.madvise(mmap.MADV_HUGEPAGE, start, size)
    except OSError:  # A kernel without them, or no memory, for which NumPy has the right error.
        return np.empty(size, np.uint8)
    return block[start : start + size]


def _give_back(spare: dict[int, list[np.ndarray]], block: np.ndarray) -> None:
    if block.size in spare:  # It is not once the `recycling` block has ended.
        spare[block.size].append(block)
