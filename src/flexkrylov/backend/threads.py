"""One pool of CPU threads for the FFTs and the compiled kernels.

Both release the GIL. Sharing a pool of ordinary threads, which sleep when idle, keeps them from
competing as SciPy's and BLAS's own spinning pools do; it is also safe to fork and to
call from several threads.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, wait
from contextlib import contextmanager
from contextvars import ContextVar

#: Waking a thread takes some 50 µs, about what this many elements take to process.
MIN_ELEMENTS_PER_THREAD = 1 << 16
#: Threads take shares as they finish, so a core that is slow or busy holds up no other. The shares
#: shrink, so that all end together, down to this part of a thread's work.
SMALLEST_SHARE = 1 / 24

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
def _pool() -> Executor:
    from concurrent.futures import ThreadPoolExecutor

    return ThreadPoolExecutor(os.cpu_count() or 1, thread_name_prefix="flexkrylov")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def if_idle(task: Callable[[], object]) -> None:
    """Start `task` if there is a thread to spare. Nothing may depend on its end, or its errors."""
    if thread_count() > 1:
        with contextlib.suppress(RuntimeError):
            _pool().submit(task)


def split(task: Callable[[int, int], object], count: int, cost: int = 1) -> None:
    """Run `task(start, stop)` on shares of `range(count)`; an item has `cost` elements."""
    shares = min(count, count * cost // MIN_ELEMENTS_PER_THREAD)
    if shares <= 1 or (threads := min(shares, thread_count())) == 1:
        task(0, count)
        return
    least, ends = max(count // shares, int(SMALLEST_SHARE * count / threads)), [0]
    while left := count - ends[-1]:
        ends.append(ends[-1] + min(left, max(least, left // (2 * threads))))
    waiting, tasks = iter(list(itertools.pairwise(ends))), [task]

    def work() -> None:
        for bounds in waiting:
            tasks[0](*bounds)

    futures = []
    # Once the main thread has ended, Python lets no pool take work.
    with contextlib.suppress(RuntimeError):
        futures += [_pool().submit(work) for _ in range(threads - 1)]
    try:
        work()
    finally:  # Even on Ctrl-C: the others write to memory that the caller owns.
        wait(started := [future for future in futures if not future.cancel()])
        tasks.clear()  # A thread that is slow to wake would keep the caller's arrays alive.
    for future in started:
        future.result()
