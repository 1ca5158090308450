"""Copies to and from a card that overlap its kernels: each has a thread, a stream, pinned memory.

A copy waits, by an event, for the kernels that wrote its source or last read its target. The
kernels never wait for a copy: they are launched only once it has ended.
"""

from __future__ import annotations

import contextvars
import functools
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any, TypeVar

import cupy
import cupyx
import numpy as np

from .. import interrupts

T = TypeVar("T")


@functools.cache
def _stream(card: int, purpose: str) -> cupy.cuda.Stream:
    """Return a stream that is kept, since the memory pool has an arena for each."""
    return cupy.cuda.Stream(non_blocking=True)


def _beside(purpose: str, call: Callable[[], T]) -> Future[T]:
    """Start `call` on a thread and a stream of its own, behind the kernels launched so far."""
    card, future = cupy.cuda.Device().id, Future[T]()
    stream = _stream(card, purpose)
    stream.wait_event(cupy.cuda.get_current_stream().record())

    def run() -> None:
        try:
            with cupy.cuda.Device(card), stream:
                try:
                    result = call()
                finally:
                    stream.synchronize()
            future.set_result(result)
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=contextvars.copy_context().run, args=(run,)).start()
    return future


def _staging(shape: tuple[int, ...], dtype: np.dtype[Any]) -> np.ndarray:
    """Return pinned memory; or ordinary memory, where the system will not pin, as under WSL."""
    try:
        return np.asarray(cupyx.empty_pinned(shape, dtype))
    except cupy.cuda.runtime.CUDARuntimeError:
        return np.empty(shape, dtype)


def upload(x: np.ndarray) -> cupy.ndarray:
    """Return `x` on the card, in its own dtype."""
    pinned = _staging(x.shape, x.dtype.newbyteorder("="))
    pinned[...] = x
    out, stream = cupy.empty(x.shape, pinned.dtype), cupy.cuda.get_current_stream()
    out.set(pinned, stream)
    stream.synchronize()  # The pinned memory is given back on return.
    return out


def download(x: cupy.ndarray) -> np.ndarray:
    """Return `x` in pinned memory, which the caller should copy from and not keep."""
    return np.asarray(x.get(out=_staging(x.shape, x.dtype)))


def ahead(items: Iterator[T]) -> Generator[T, None, None]:
    """Yield `items`, none of which is None, making each while the one before it is used.

    The memory of an item that is dropped returns to the stream that made it. So an item is held
    until no call is running there, and the next call waits for the kernels that read it.
    """
    fetch = functools.partial(next, items, None)
    coming = _beside("upload", fetch)
    try:
        while (item := coming.result()) is not None:
            with interrupts.deferred():
                coming = _beside("upload", fetch)
            yield item
    finally:
        with interrupts.deferred():
            coming.exception()


@contextmanager
def behind() -> Iterator[Callable[[Callable[[], Any]], None]]:
    """Yield a function that starts a call which stores a result, once the last such has ended."""
    running: list[Future[Any]] = []

    def finish() -> None:
        for future in running:
            future.result()

    def start(store: Callable[[], Any]) -> None:
        finish()
        with interrupts.deferred():
            running[:] = [_beside("download", store)]

    try:
        yield start
        finish()
    finally:
        with interrupts.deferred():
            for future in running:
                future.exception()
        cupy.get_default_pinned_memory_pool().free_all_blocks()
