"""Where the time goes, for the benchmark. While it is not running it costs one lookup a call."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

PARTS = ("fft", "gram_schmidt", "preconditioner")

_running: ContextVar[tuple[dict[str, float], Callable[[], None]] | None] = ContextVar(
    "stopwatch", default=None
)


@contextmanager
def running(synchronize: Callable[[], None]) -> Iterator[dict[str, float]]:
    """Yield the seconds spent in each part of this block; `synchronize` waits for the device."""
    seconds = dict.fromkeys(PARTS, 0.0)
    token = _running.set((seconds, synchronize))
    try:
        yield seconds
    finally:
        _running.reset(token)


def counts_as(part: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Mark a function as belonging to `part`. Marked functions must not call each other."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def timed(*args: P.args, **kwargs: P.kwargs) -> T:
            if (state := _running.get()) is None:
                return function(*args, **kwargs)
            seconds, synchronize = state
            synchronize()
            start = time.perf_counter()
            result = function(*args, **kwargs)
            synchronize()
            seconds[part] += time.perf_counter() - start
            return result

        return timed

    return decorate
