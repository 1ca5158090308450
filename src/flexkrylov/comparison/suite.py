"""The measurements: the solvers, `deblur` and its peer, by size and precision, on each device."""

from __future__ import annotations

import itertools
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..backend import arrays, devices, stopwatch
from ..backend.arrays import Array
from ..backend.devices import Device
from ..errors import InputValueError
from ..imaging.api import deblur
from ..operators import Blur
from ..preconditioners import Wavelet
from ..solvers.methods import SOLVERS
from .agreement import TOLERANCES, blurred_phantom, difference
from .richardson_lucy import richardson_lucy

SIZES = (256, 512, 1024, 2048, 4096, 8192)
TASKS = ("faflsqr", "flsqr", "fcgls", "deblur", "richardson-lucy")
#: With the default sizes, one that would end after this many seconds is not begun.
TIME_LIMIT = 75.0
#: What a solve holds beside its three stored sets.
OTHER_VECTORS = 12


def run(
    gpu: Device | None,
    sizes: Sequence[int] | None,
    iterations: int,
    repeats: int,
    progress: Callable[[float], object],
) -> dict[str, Any]:
    """Measure the CPU, and `gpu` if there is one; the result is ready for JSON."""
    cpu, cases, start = devices.cpu(), [], time.perf_counter()
    needed = max(sizes or [0]) ** 2 * 8 * (3 * iterations + OTHER_VECTORS)
    if needed > (free := devices.free_memory(np.empty(0))):
        raise InputValueError(
            f"these sizes and iterations take {needed / 1e9:.0f} GB in float64, and "
            f"{free / 1e9:.0f} GB are free; lower --sizes or --iterations"
        )
    for size in sizes or SIZES:
        image, psf = blurred_phantom(size)
        spent = 0.0
        for dtype, task in itertools.product(TOLERANCES, TASKS):
            case: dict[str, Any] = {"size": size, "dtype": dtype, "solver": task}
            work, results = _work(task, image.shape, psf, iterations), []
            for device in filter(None, (cpu, gpu)):
                try:
                    case[device.name], result = _measure(work, image.astype(dtype), device, repeats)
                except Exception as error:
                    if not devices.is_out_of_memory(error):
                        raise
                    case["skipped"] = f"out of memory on {device.name}"
                    break
                results.append(result)
                spent += (repeats + 2) * case[device.name]["seconds"]
            if len(results) == 2:
                case["speedup"] = case["cpu"]["seconds"] / case["cuda"]["seconds"]
                case["difference"] = difference(*results)
                case["same_image"] = case["difference"] <= TOLERANCES[dtype]
            cases.append(case)
            elapsed = time.perf_counter() - start
            progress(
                len(cases) / (len(sizes) * 2 * len(TASKS))
                if sizes
                else min(elapsed / TIME_LIMIT, 1)
            )
        devices.release_memory()
        if sizes is None and (elapsed + 4.5 * spent > TIME_LIMIT or "skipped" in case):
            break
    found = {"cpu": cpu.description, "cuda": gpu and gpu.description}
    return {"devices": found, "iterations": iterations, "repeats": repeats, "cases": cases}


def _work(
    task: str, shape: tuple[int, ...], psf: np.ndarray, iterations: int
) -> Callable[[Array], Array]:
    if task == "deblur":
        return lambda image: deblur(image, psf).image
    if task == "richardson-lucy":
        return lambda image: richardson_lucy(image, psf)
    A = Blur(psf, shape)
    wavelet = Wavelet(A.scene_shape)
    return lambda image: (
        SOLVERS[task](A, image.ravel(), preconditioner=wavelet, max_iterations=iterations, rtol=0).x
    )


def _measure(
    work: Callable[[Array], Array], image: np.ndarray, device: Device, repeats: int
) -> tuple[dict[str, Any], np.ndarray]:
    like = device.like(image.dtype)

    def timed(function: Callable[..., Array], *inputs: Array) -> tuple[float, Array]:
        devices.synchronize(like)
        start = time.perf_counter()
        result = function(*inputs)
        devices.synchronize(like)
        return time.perf_counter() - start, result

    work(arrays.to_like(image, like))  # Compiles the kernels, and plans the FFTs.
    upload, on_device = timed(arrays.to_like, image, like)
    times = [timed(work, on_device)[0] for _ in range(repeats)]
    # A run of its own, because waiting for the device around every part slows it down.
    with stopwatch.running(lambda: devices.synchronize(like)) as parts:
        total, result = timed(work, on_device)
    download, on_host = timed(arrays.to_host, result)
    return {
        "seconds": statistics.median(times),
        "all_seconds": times,
        "transfer_seconds": upload + download if device.name == "cuda" else 0.0,
        "shares": {name: parts[name] / total for name in stopwatch.PARTS},
    }, on_host
