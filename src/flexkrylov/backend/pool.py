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

from . import arrays
from .arrays import Array, device, is_numpy, namespace
from .threads import split

#: The system's allocator recycles smaller blocks well enough.
MIN_POOLED_BYTES = 1 << 19
#: Blocks are rounded up to one of this many sizes in each octave, so that an image and its half
#: spectrum can take each other's place.
SIZES_PER_OCTAVE = 8
#: A large block starts on a huge page, where the system has them. Otherwise its two ends come in
#: small pages, whose faults take longer than a pass over the whole block.
HUGE_PAGE = 1 << 21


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


def _rounded(size: int) -> int:
    return size + -size % max(2 ** (size.bit_length() - 1) // SIZES_PER_OCTAVE, 1)


def _new_block(size: int) -> np.ndarray:
    return aligned(size, np.uint8, HUGE_PAGE if size >= HUGE_PAGE else 64)


def empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Return an uninitialised C-ordered array."""
    spare = _spare.get()
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if spare is None or size < MIN_POOLED_BYTES:
        return np.empty(shape, dtype)
    rounded = _rounded(size)
    block = spare[rounded].pop() if spare[rounded] else _new_block(rounded)
    # Through a memoryview, so that views of the array keep the array alive, not just the block.
    array = np.frombuffer(block.data[:size], dtype)
    weakref.finalize(array, _give_back, spare, block).atexit = False
    return array.reshape(shape)


def empty_like(shape: tuple[int, ...], like: Array) -> Array:
    """Return an uninitialised array with the library, device and dtype of `like`."""
    if is_numpy(like):
        return empty(shape, like.dtype)
    return namespace(like).empty(shape, dtype=like.dtype, device=device(like))


def zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Return a C-ordered array of zeros."""
    array = empty(shape, dtype)
    flat = array.reshape(-1)
    split(lambda start, stop: flat[start:stop].fill(0), flat.size)
    return array


def joined(parts: list[Array]) -> Array:
    """Return `parts` one after the other along the first axis; NumPy's by several threads."""
    if len(parts) == 1 or not is_numpy(parts[0]) or parts[0].nbytes < MIN_POOLED_BYTES:
        return arrays.joined(parts)
    whole = empty((sum(map(len, parts)), *parts[0].shape[1:]), parts[0].dtype)
    ends = np.cumsum([part.size for part in parts])
    for part, place in zip(parts, np.split(whole.reshape(-1), ends[:-1]), strict=True):
        _copy(part.reshape(-1), place)
    return whole


def _copy(source: np.ndarray, target: np.ndarray) -> None:
    split(lambda start, stop: np.copyto(target[start:stop], source[start:stop]), source.size)


def aligned(size: int, dtype: Any, boundary: int = 64) -> np.ndarray:
    """Return an uninitialised vector that starts on a cache line, or on another `boundary`."""
    length = size * np.dtype(dtype).itemsize
    block = np.empty(length + boundary, np.uint8)
    start = -block.ctypes.data % boundary
    return np.asarray(block[start : start + length].view(dtype))


def _give_back(spare: dict[int, list[np.ndarray]], block: np.ndarray) -> None:
    if block.size in spare:  # It is not once the `recycling` block has ended.
        spare[block.size].append(block)
