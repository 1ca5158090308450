"""Recycled host memory for long vectors: on the CPU what CuPy's pool is on the GPU.

Kernels return new arrays, so nothing is ever overwritten behind a caller's back. Inside
`recycling()` the memory of an array that is no longer referenced serves the next one, so a
solver's loop asks the system for nothing and takes no page faults.
"""

from __future__ import annotations

import math
import weakref
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

#: The system's allocator recycles smaller blocks well enough.
MIN_POOLED_BYTES = 1 << 17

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
    block = spare[size].pop() if spare[size] else np.empty(size, np.uint8)
    # Through a memoryview, so that views of the array keep the array alive, not just the block.
    array = np.frombuffer(block.data, dtype)
    weakref.finalize(array, _give_back, spare, block).atexit = False
    return array.reshape(shape)


def _give_back(spare: dict[int, list[np.ndarray]], block: np.ndarray) -> None:
    if block.size in spare:  # It is not once the `recycling` block has ended.
        spare[block.size].append(block)
