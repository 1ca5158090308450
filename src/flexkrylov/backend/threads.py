"""One pool of CPU threads for the FFTs and the compiled kernels.

Both release the GIL. Sharing a pool of ordinary threads, which sleep when idle, keeps them from
competing as numba's, SciPy's and BLAS's own spinning pools do; it is also safe to fork and to
call from several threads.
"""

from __future__ import annotations

import functools
import itertools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

#: Waking a thread takes some 50 µs, about what this many elements take to process.
MIN_ELEMENTS_PER_THREAD = 1 << 16

_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)


def thread_count() -> int:
    """Return how many threads may work: `FLEXKRYLOV_THREADS`, else the usable cores."""
    if limit := _limit.get():
        return limit
    if setting := os.environ.get("FLEXKRYLOV_THREADS"):
        if not setting.isdecimal() or int(setting) < 1:
            raise ValueError(f"FLEXKRYLOV_THREADS is {setting!r}; set it to 1 or more, or unset it")
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def thread_limit(count: int) -> Iterator[None]:
    """Use `count` threads inside this block."""
    token = _limit.set(count)
    try:
        yield
    finally:
        _limit.reset(token)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count() or 1, thread_name_prefix="flexkrylov")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def split(task: Callable[[int, int], T], count: int, cost: int = 1) -> list[T]:
    """Run `task(start, stop)` on shares of `range(count)`; an item has `cost` elements."""
    shares = min(count, count * cost // MIN_ELEMENTS_PER_THREAD)
    if shares <= 1 or (shares := min(shares, thread_count())) == 1:
        return [task(0, count)]
    first, *rest = itertools.pairwise(count * i // shares for i in range(shares + 1))
    futures = [_pool().submit(task, *bounds) for bounds in rest]
    try:
        return [task(*first), *(future.result() for future in futures)]
    finally:
        wait(futures)  # Even on Ctrl-C: the others write to memory that the caller owns.
