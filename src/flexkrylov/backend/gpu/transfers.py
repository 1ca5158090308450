"""Copies to and from a card that overlap its kernels: each has a thread, a stream, pinned memory.

A copy waits, by an event, for the kernels that wrote its source or last read its target. The
kernels never wait for a copy: they are launched only once it has ended.
"""

from __future__ import annotations

import contextlib
import contextvars
import functools
import queue
import threading
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any, TypeVar

import cupy
import cupyx
import numpy as np

from .. import arrays, interrupts

T = TypeVar("T")


#: By card, the streams that no lane has. They are kept, as the memory pool has an arena for each.
_idle_streams: defaultdict[int, list[cupy.cuda.Stream]] = defaultdict(list)


class _Lane:
    """A thread and a stream for one job. It lasts, since FFT plans belong to a thread."""

    def __init__(self) -> None:
        self._card = cupy.cuda.Device().id
        try:
            self._stream = _idle_streams[self._card].pop()
        except IndexError:
            self._stream = cupy.cuda.Stream(non_blocking=True)
        self._calls = queue.SimpleQueue[Any]()
        self._running: Future[Any] | None = None

    def start(self, call: Callable[[], T]) -> Future[T]:
        """Start `call` behind the kernels launched so far. The last call must have ended."""
        with interrupts.deferred():
            launched = cupy.cuda.get_current_stream().record()
            if self._running is None:
                threading.Thread(target=self._serve).start()
            self._running = future = Future[T]()
            self._calls.put((contextvars.copy_context(), call, future, launched))
        return future

    def _serve(self) -> None:
        while self._run(self._calls.get()):
            pass

    def _run(self, task: Any) -> bool:
        if task is None:
            return False
        context, call, future, launched = task
        try:
            with cupy.cuda.Device(self._card), self._stream:
                try:
                    self._stream.wait_event(launched)
                    result = context.run(call)
                finally:
                    self._stream.synchronize()
            future.set_result(result)
        except BaseException as error:
            future.set_exception(error)
        return True

    def close(self) -> None:
        """Wait for the last call, and end the thread."""
        with interrupts.deferred():
            self._calls.put(None)
            if self._running is not None:
                self._running.exception()
            # Kernels may still read what this stream has made, and another job may get that memory.
            cupy.cuda.get_current_stream().synchronize()
            _idle_streams[self._card].append(self._stream)


def _staging(shape: tuple[int, ...], dtype: np.dtype[Any]) -> np.ndarray:
    """Return pinned memory; or ordinary memory, where the system will not pin, as under WSL."""
    try:
        return np.asarray(cupyx.empty_pinned(shape, dtype))
    except cupy.cuda.runtime.CUDARuntimeError:
        return np.empty(shape, dtype)


def to_card(x: Any, card: cupy.cuda.Device, dtype: Any) -> cupy.ndarray:
    """Return an array of any library on `card`. One that is on a card does not visit the host."""
    if not isinstance(x, np.ndarray | cupy.ndarray) and arrays.is_on_card(x):
        # CuPy may not have its dtype.
        with (
            contextlib.suppress(TypeError, BufferError),
            cupy.cuda.Device(x.__dlpack_device__()[1]),
        ):
            x = cupy.from_dlpack(x.detach().resolve_conj() if hasattr(x, "detach") else x)
    if isinstance(x, cupy.ndarray) and x.device.id == card.id:
        return x if x.dtype == dtype else x.astype(dtype)
    with cupy.cuda.Device(card.id):
        return cupy.asarray(np.asarray(arrays.to_host(x), dtype, order="C"))


def placed(x: Any, like: cupy.ndarray) -> cupy.ndarray:
    """Return `x` on the card of `like`, in its own dtype; but CuPy has no long double."""
    dtype = arrays.host_dtype(x).newbyteorder("=")
    dtype = dtype if dtype.itemsize <= 8 else np.dtype(float)
    if not isinstance(x, np.ndarray):
        return to_card(x, like.device, dtype)
    pinned = _staging(x.shape, dtype)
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
    with contextlib.closing(_Lane()) as lane:
        coming = lane.start(fetch)
        while (item := coming.result()) is not None:
            coming = lane.start(fetch)
            yield item


@contextmanager
def behind() -> Iterator[Callable[[Callable[[], Any]], None]]:
    """Yield a function that starts a call which stores a result, once the last such has ended."""
    lane, running = _Lane(), list[Future[Any]]()

    def finish() -> None:
        for future in running:
            future.result()

    def start(store: Callable[[], Any]) -> None:
        finish()
        running[:] = [lane.start(store)]

    try:
        yield start
        finish()
    finally:
        lane.close()
        cupy.get_default_pinned_memory_pool().free_all_blocks()
