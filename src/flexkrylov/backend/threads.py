"""One pool of CPU threads for the FFTs and the compiled kernels.

Both release the GIL. These threads sleep when idle, and so do not compete as spinning pools do.
They write to memory that the caller owns, so `split` never leaves before they have stopped.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import os
import queue
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ..errors import InputValueError
from . import quotas

MAX_THREADS = 1024
#: Waking a thread takes some 50 µs, about what this many elements take to process.
MIN_ELEMENTS_PER_THREAD = 1 << 16
#: Threads take shares as they finish, so a core that is slow or busy holds up no other. The shares
#: shrink, so that all end together, down to this part of a thread's work.
SMALLEST_SHARE = 1 / 24

_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)


def thread_count() -> int:
    """Return `FLEXKRYLOV_THREADS`; else the usable cores, but no more than `OMP_NUM_THREADS`."""
    if limit := _limit.get():
        return limit
    if setting := os.environ.get("FLEXKRYLOV_THREADS"):
        if not setting.isdecimal() or not 1 <= int(setting) <= MAX_THREADS:
            raise InputValueError(
                f"FLEXKRYLOV_THREADS is {setting!r}; set it from 1 to {MAX_THREADS}, or unset it"
            )
        return int(setting)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    outermost = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    asked = int(outermost) if outermost.isdecimal() else 0
    return math.ceil(min(cores or 1, asked or math.inf, _quota()))


_quota = functools.cache(quotas.cores)


@contextmanager
def thread_limit(count: int) -> Iterator[None]:
    """Use `count` threads inside this block."""
    token = _limit.set(count)
    try:
        yield
    finally:
        _limit.reset(token)


class _Shares:
    """The shares of one task. Whoever takes some holds a lock of its own while it does."""

    def __init__(self, task: Callable[[int, int], object], ends: list[int], helpers: int) -> None:
        self._waiting = deque(functools.partial(task, *span) for span in itertools.pairwise(ends))
        self.locks = [threading.Lock() for _ in range(helpers)]
        self.errors: list[BaseException] = []

    def work(self) -> None:
        """Do shares until none is left."""
        while True:
            try:
                share = self._waiting.popleft()
            except IndexError:
                return
            share()

    def help(self, lock: threading.Lock) -> None:
        """Work on a thread of the pool."""
        with lock:
            try:
                self.work()
            except BaseException as error:
                self.errors.append(error)

    def close(self) -> None:
        """Drop the shares that are left, and wait for those in hand. It may be called again."""
        self._waiting.clear()
        for lock in self.locks:
            with lock:
                pass


class _Pool:
    """Threads on a queue. The standard executor takes locks in Python, which Ctrl-C can strand."""

    def __init__(self) -> None:
        self._calls: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._size = 0

    def start(self, shares: _Shares) -> None:
        """Ask a thread to help with `shares` for each of its locks."""
        with contextlib.suppress(RuntimeError):  # No thread can start, so the caller does it all.
            while self._size < len(shares.locks):
                threading.Thread(target=self._serve, name="flexkrylov", daemon=True).start()
                self._size += 1
        for lock in shares.locks[: self._size]:
            self._calls.put(functools.partial(shares.help, lock))

    def _serve(self) -> None:
        while True:
            self._calls.get()()


_pool = functools.cache(_Pool)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def split(task: Callable[[int, int], object], count: int, cost: int = 1) -> None:
    """Run `task(start, stop)` on shares of `range(count)`; an item has `cost` elements."""
    most = min(count, count * cost // MIN_ELEMENTS_PER_THREAD)
    # Threads start and end one at a time, under the GIL. So t of them take t + most / t.
    if most <= 1 or (threads := min(math.ceil(math.sqrt(most)), thread_count())) == 1:
        task(0, count)
        return
    least, ends = max(count // most, int(SMALLEST_SHARE * count / threads)), [0]
    while left := count - ends[-1]:
        ends.append(ends[-1] + min(left, max(least, left // (2 * threads))))
    shares = _Shares(task, ends, threads - 1)
    try:
        _pool().start(shares)
        shares.work()
    finally:
        # Written out here: Python raises an interrupt on entering any function that would hide it.
        while True:
            try:
                shares.close()
                break
            except BaseException as interrupt:
                shares.errors.insert(0, interrupt)
    if shares.errors:
        raise shares.errors[0]
