"""The time, the memory and the picture of one task on one device."""

from __future__ import annotations

import math
import statistics
import time
import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..backend import arrays, devices, stopwatch
from ..backend.arrays import Array
from ..backend.devices import Device
from ..backend.threads import split
from ..files.opening import read_image
from .tasks import Task

COPIED_BYTES = 1 << 30


def measure(
    task: Task, dtype: str, device: Device, repeats: int
) -> tuple[dict[str, Any], np.ndarray]:
    """Return the figures, and the result on the host."""
    image, like = task.image.astype(dtype), device.like(dtype)

    def timed(function: Callable[..., Array], *inputs: Array) -> tuple[float, Array]:
        devices.synchronize(like)
        start = time.perf_counter()
        result = function(*inputs)
        devices.synchronize(like)
        return time.perf_counter() - start, result

    task.work(arrays.to_like(image, like))  # Compiles the kernels, and plans the FFTs.
    upload, on_device = timed(arrays.to_like, image, like)
    times = [timed(task.work, on_device)[0] for _ in range(repeats)]
    # A run of its own, because waiting for the device around every part slows it down.
    with stopwatch.running(lambda: devices.synchronize(like)) as parts, _peak(device) as peak:
        total, result = timed(task.work, on_device)
    download, result = (
        (0.0, read_image(result).pixels)
        if isinstance(result, Path)
        else timed(arrays.to_host, result)
    )
    return {
        "seconds": statistics.median(times),
        "psnr": None if task.truth is None else _psnr(result, task.truth),
        "peak_bytes": peak[0],
        "all_seconds": times,
        "transfer_seconds": upload + download if device.name == "cuda" else 0.0,
        "shares": {name: parts[name] / total for name in stopwatch.PARTS},
    }, result


def bandwidth(device: Device, most: int) -> float:
    """Return the bytes a second that `device` reads and writes in a copy of up to `most`."""
    xp, times = arrays.namespace(like := device.like()), []
    size = min(most, COPIED_BYTES, devices.free_memory(like) // 8) // like.itemsize
    source, target = (xp.ones(size, dtype=like.dtype) for _ in range(2))
    for _ in range(5):
        devices.synchronize(like)
        start = time.perf_counter()
        if device.name == "cuda":
            xp.copyto(target, source)
        else:
            split(lambda i, j: np.copyto(target[i:j], source[i:j]), size)
        devices.synchronize(like)
        times.append(time.perf_counter() - start)
    return float(2 * source.nbytes / min(times))


def _psnr(result: np.ndarray, truth: np.ndarray) -> float:
    return 10 * math.log10(np.ptp(truth) ** 2 / np.mean((result - truth) ** 2))


@contextmanager
def _peak(device: Device) -> Iterator[list[int]]:
    """Yield a list that comes to hold the most bytes that the block had on `device`."""
    peak = [0]
    if device.name == "cpu":
        tracemalloc.start()
        try:
            yield peak
            peak[0] = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        return
    import cupy

    class Allocations(cupy.cuda.MemoryHook):  # type: ignore[misc]
        def malloc_postprocess(self, **_: int) -> None:
            peak[0] = max(peak[0], cupy.get_default_memory_pool().used_bytes())

    with Allocations():
        yield peak
