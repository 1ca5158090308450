"""Work that Ctrl-C must not cut in two. The interrupt is raised once that work has ended."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any


@contextmanager
def deferred() -> Iterator[None]:
    """Run Python's signal handlers after this block, and not in the middle of it."""
    if threading.current_thread() is not threading.main_thread():  # Which alone runs them.
        yield
        return
    handlers: dict[int, Any] = {
        n: h for n in signal.valid_signals() if callable(h := signal.getsignal(n))
    }
    waiting: dict[int, FrameType | None] = {}
    holding = True

    def hold(number: int, frame: FrameType | None) -> None:
        if holding:
            waiting[number] = frame
        else:  # An interrupt came while the handlers were being put back.
            handlers[number](number, frame)

    try:
        for number in handlers:
            signal.signal(number, hold)
        yield
    finally:
        holding = False
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number, frame in waiting.items():
            handlers[number](number, frame)


@contextmanager
def hidden_from_children() -> Iterator[None]:
    """Block the signals that end a job in the threads and processes that this block starts.

    A terminal or a scheduler signals all of them. This one alone is to hear it, and end the others.
    """
    if not hasattr(signal, "pthread_sigmask"):  # Windows.
        yield
        return
    from multiprocessing import resource_tracker

    numbers = signal.SIGINT, signal.SIGHUP, signal.SIGQUIT, signal.SIGUSR1, signal.SIGUSR2
    before = signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
    try:
        resource_tracker.ensure_running()  # Whenever it starts, it unblocks SIGINT.
        signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
