"""The benchmark: each task, by size and precision, on each device for as long as it has time."""

from __future__ import annotations

import contextlib
import importlib.metadata
import itertools
import platform
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..backend import devices
from ..backend.devices import Device
from ..errors import InputValueError
from ..formats import reading, registry
from . import tasks
from .agreement import TOLERANCES, difference
from .measuring import measure

SIZES = (256, 512, 1024, 2048, 4096, 8192)
#: With the default sizes, a device begins none that would take its own time beyond these seconds.
TIME_LIMIT = 60.0
#: The whole jobs are done at one size: on the CPU alone, and with a GPU.
JOB_SIZES = {False: 512, True: 1024}
#: A job makes choices from the image, which rounding may tip; its results may differ by this.
JOB_TOLERANCE = 0.05
#: What a solve holds beside its three stored sets.
OTHER_VECTORS = 12
PACKAGES = ("numpy", "scipy", "llvmlite", "array-api-compat", "tifffile", "imagecodecs")


@dataclass
class Suite:
    """Measures the CPU, and `gpu` if there is one. Its reports are ready for JSON."""

    gpu: Device | None
    iterations: int
    repeats: int
    progress: Callable[[float], object]
    #: The seconds that each device has taken so far.
    _spent: dict[str, float] = field(default_factory=lambda: {"cpu": 0.0, "cuda": 0.0})

    @property
    def _devices(self) -> list[Device]:
        return list(filter(None, (devices.cpu(), self.gpu)))

    def of_phantoms(self, sizes: Sequence[int] | None) -> dict[str, Any]:
        """Return the report on test images of `sizes`, or of as many as there is time for."""
        self._check_memory(max(sizes or [0]))
        going, cases = self._devices, list[dict[str, Any]]()
        for n, size in enumerate(sizes or SIZES):
            before = dict(self._spent)
            for dtype, task in itertools.product(TOLERANCES, tasks.basics(size, self.iterations)):
                cases.append({"size": size} | self._case(task, dtype, going, TOLERANCES[dtype]))
                share = sum(self._spent.values()) / TIME_LIMIT / len(self._devices)
                self.progress(0.8 * (n / len(sizes) if sizes else min(share, 1)))
            devices.release_memory()
            if sizes is None:  # The next size takes about four times as long, and as much memory.
                coming = {name: t + 4.5 * (t - before[name]) for name, t in self._spent.items()}
                going = [d for d in going if coming[d.name] < TIME_LIMIT and d.name in cases[-1]]
            if not going:
                break
        size = min(max(sizes or SIZES), JOB_SIZES[self.gpu is not None])
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # They are about a test image.
            whole = [*tasks.jobs(size), tasks.phantom_file(size, Path(folder))]
            jobs = [
                {"size": size} | self._case(x, "float32", self._devices, JOB_TOLERANCE)
                for x in whole
            ]
        return self._report(cases, jobs)

    def of_file(self, path: Path, psf: Any) -> dict[str, Any]:
        """Return the report on the user's own file."""
        with reading.open_picture(path) as picture:
            size = max(picture.pixels.shape)
        with tempfile.TemporaryDirectory() as folder:
            task = tasks.whole_file(path, psf, Path(folder, registry.output_name(path)))
            case = self._case(task, "float32", self._devices, JOB_TOLERANCE)
        return self._report([{"size": size, "file": path.name} | case], [])

    def _check_memory(self, size: int) -> None:
        needed = size**2 * 8 * (3 * self.iterations + OTHER_VECTORS)
        if needed > (free := devices.free_memory(np.empty(0))):
            raise InputValueError(
                f"these sizes and iterations take {needed / 1e9:.0f} GB in float64, and "
                f"{free / 1e9:.0f} GB are free; lower --sizes or --iterations"
            )

    def _case(
        self, task: tasks.Task, dtype: str, going: list[Device], tolerance: float
    ) -> dict[str, Any]:
        case, results = dict[str, Any](dtype=dtype, solver=task.name), []
        for device in going:
            start = time.perf_counter()
            try:
                case[device.name], result = measure(task, dtype, device, self.repeats)
            except Exception as error:
                if not devices.is_out_of_memory(error):
                    raise
                case["skipped"] = f"out of memory on {device.name}"
                continue
            results.append(result)
            # A first run compiles, which the next size will not do again.
            usual = (self.repeats + 2) * case[device.name]["seconds"]
            self._spent[device.name] += min(time.perf_counter() - start, usual)
        if len(results) == 2:
            case["speedup"] = case["cpu"]["seconds"] / case["cuda"]["seconds"]
            case["difference"] = difference(*results)
            case["same_image"] = case["difference"] <= tolerance
        return case

    def _report(self, cases: list[dict[str, Any]], jobs: list[dict[str, Any]]) -> dict[str, Any]:
        return {
            "devices": {
                "cpu": devices.cpu().description,
                "cuda": self.gpu and self.gpu.description,
            },
            "versions": self._versions(),
            "iterations": self.iterations,
            "repeats": self.repeats,
            "cases": cases,
            "jobs": jobs,
        }

    def _versions(self) -> dict[str, str]:
        found = {"flexkrylov": __version__, "python": platform.python_version()}
        for name in PACKAGES:
            with contextlib.suppress(importlib.metadata.PackageNotFoundError):
                found[name] = importlib.metadata.version(name)
        if self.gpu:
            cupy = sys.modules["cupy"]
            found |= {
                "cupy": cupy.__version__,
                "cuda driver": str(cupy.cuda.runtime.driverGetVersion()),
            }
        return found | {"system": platform.platform()}
