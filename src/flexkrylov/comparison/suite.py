"""The benchmark: each task, by size and precision, on each device for as long as it has time."""

from __future__ import annotations

import contextlib
import itertools
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..backend import arrays, devices
from ..backend.devices import Device
from ..errors import InputError, InputValueError
from ..formats import reading, registry
from . import tasks
from .agreement import TOLERANCES, difference
from .measuring import bandwidth, measure
from .versions import versions

SIZES = (256, 512, 1024, 2048, 4096, 8192)
#: With the default sizes, a device begins none that would take its own time beyond these seconds.
TIME_LIMIT = 60.0
#: The whole jobs are done at one size: on the CPU alone, and with a GPU.
JOB_SIZES = {False: 512, True: 1024}
#: What a solve holds beside its three stored sets.
OTHER_VECTORS = 12
#: The sides of the long solve's image, on the CPU alone and with a GPU.
LONG_SIZES = {False: 512, True: 4096}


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
                cases.append({"size": size} | self._case(task, dtype, going))
                share = sum(self._spent.values()) / TIME_LIMIT / len(self._devices)
                self.progress(0.8 * (n / len(sizes) if sizes else min(share, 1)))
            with contextlib.suppress(Exception):  # A card that has failed has said so in a case.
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
            jobs = [{"size": size} | self._case(x, "float32", self._devices) for x in whole]
        size = min(max(sizes or SIZES), LONG_SIZES[self.gpu is not None])
        long = self._case(tasks.long_solve(size), "float32", self._devices[-1:])
        jobs.append({"size": size} | long)
        return self._report(cases, jobs)

    def of_file(self, path: Path, psf: Any) -> dict[str, Any]:
        """Return the report on the user's own file."""
        with reading.open_picture(path) as picture:
            size = max(picture.pixels.shape)
        with tempfile.TemporaryDirectory() as folder:
            task = tasks.whole_file(path, psf, Path(folder, registry.output_name(path)))
            case = self._case(task, "float32", self._devices)
        return self._report([{"size": size, "file": path.name} | case], [])

    def _check_memory(self, size: int) -> None:
        needed = size**2 * 8 * (3 * self.iterations + OTHER_VECTORS)
        if needed > (free := devices.free_memory(np.empty(0))):
            raise InputValueError(
                f"these sizes and iterations take {needed / 1e9:.0f} GB in float64, and "
                f"{free / 1e9:.0f} GB are free; lower --sizes or --iterations"
            )

    def _case(self, task: tasks.Task, dtype: str, going: list[Device]) -> dict[str, Any]:
        case, results = dict[str, Any](dtype=dtype, solver=task.name), []
        for device in going:
            start = time.perf_counter()
            try:
                case[device.name], result = measure(task, dtype, device, self.repeats)
                if task.bytes:
                    rate = task.bytes / case[device.name]["seconds"]
                    case[device.name]["bandwidth_share"] = rate / bandwidth(
                        device, task.bytes // 100
                    )
            except Exception as error:
                if devices.is_out_of_memory(error):
                    case["skipped"] = f"out of memory on {device.name}"
                elif device.name == "cpu" and isinstance(error, InputError):
                    raise  # The user's file or PSF is at fault.
                else:
                    case["error"] = f"on {device.name}: {devices.cause_of(error)}"
                continue
            results.append(result)
            # A first run compiles, which the next size will not do again.
            usual = (self.repeats + 2) * case[device.name]["seconds"]
            self._spent[device.name] += min(time.perf_counter() - start, usual)
        if len(results) == 2:
            case["speedup"] = case["cpu"]["seconds"] / case["cuda"]["seconds"]
            found = difference(*results)
            case["difference"] = found if np.isfinite(found) else None
            case["same_image"] = found <= TOLERANCES[dtype]
        return case

    def _report(self, cases: list[dict[str, Any]], jobs: list[dict[str, Any]]) -> dict[str, Any]:
        verdicts = arrays.card_module("gpu.trials").verdicts if self.gpu else []
        return {
            "devices": {
                "cpu": devices.cpu().description,
                "cuda": self.gpu and self.gpu.description,
            },
            "versions": versions(with_gpu=self.gpu is not None),
            "iterations": self.iterations,
            "repeats": self.repeats,
            "cases": cases,
            "jobs": jobs,
            "errors": [
                *(f"{v.kernel} failed its trial: {v.error}" for v in verdicts if v.error),
                *(
                    f"{case['solver']}, {case['size']}, {case['dtype']}, {case['error']}"
                    for case in (*cases, *jobs)
                    if "error" in case
                ),
            ],
        }
