"""An estimate, not a measurement, of the speed-up on real GPUs, from CuPy run on the host.

The time from file to file is the sum of: the bytes that the kernels are given, at a share of the
card's bandwidth; a fixed cost a call; the transfers; and the measured time of all that stays on
the host. Nothing is taken to overlap.
"""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import imagecodecs
import numpy as np

import flexkrylov as fk
from flexkrylov.imaging.tiling.worker import Worker

import scenes
from record import ROOT, Record, timed

GIGABYTES_PER_SECOND = {"T4": 320, "RTX 4090": 1008, "A100 80 GB": 1759}
BANDWIDTH_SHARE, SECONDS_PER_CALL, TRANSFER_BYTES_PER_SECOND = 0.6, 20e-6, 6e9
PSF, COUNTED_SIDE = scenes.BLURS["shake"], 768


def count(record: Record) -> tuple[int, float]:
    """Print what a default `deblur` asks of a card; return its calls, and its bytes a pixel."""
    sys.path.append(str(ROOT / "tests"))
    import hostcupy

    hostcupy.install()
    import cupy

    class Allocations(cupy.cuda.MemoryHook):
        peak = 0

        def malloc_postprocess(self, **_: int) -> None:
            self.peak = max(self.peak, cupy.get_default_memory_pool().used_bytes())

    image = cupy.asarray(scenes.shaken((COUNTED_SIDE, COUNTED_SIDE)).blurred)
    with hostcupy.trace() as trace, Allocations() as allocations:
        fk.deblur(image, PSF)
    calls, moved = trace.launches + trace.library_calls, trace.device_bytes / image.size
    bus = (trace.h2d_bytes + trace.d2h_bytes) / image.nbytes
    counts = {
        "Kernel and library calls": calls,
        "Bytes moved a pixel": f"{moved:.0f}",
        "Bytes held a pixel": f"{allocations.peak / image.size:.0f}",
        "Bytes over the bus, in images": f"{bus:.3f}",
    }
    record.table("gpu-counts", list(counts), [list(counts.values())])
    return calls, moved


def on_the_cpu(path: Path) -> tuple[float, float]:
    """Return the seconds from file to file, and those of the work that a card would take over."""
    spent = []

    def watched(name: str) -> Any:
        method = getattr(Worker, name)

        def run(*arguments: Any, **keywords: Any) -> Any:
            seconds, result = timed(lambda: method(*arguments, **keywords))
            spent.append(seconds)
            return result

        return mock.patch.object(Worker, name, run)

    with watched("restore"):
        done = fk.deblur_file(path, PSF, path.with_stem("sharp"), device="cpu", force=True)
    return done.seconds, sum(spent)


def main(record: Record) -> None:
    """Print the counts and the estimates."""
    (calls, moved), rows = count(record), []
    for side, suffix in [(512, ".tif"), (2048, ".tif"), (4096, ".tif"), (4096, ".png")][
        : 1 if record.quick else None
    ]:
        pixels = (scenes.shaken((side, side)).blurred.clip(0, 1) * 255).astype(np.uint8)
        with tempfile.TemporaryDirectory() as folder:
            imagecodecs.imwrite(path := Path(folder, "in" + suffix), pixels)
            cpu, movable = sorted(on_the_cpu(path) for _ in range(3))[1]
        fixed = (
            cpu - movable + calls * SECONDS_PER_CALL + 2 * pixels.nbytes / TRANSFER_BYTES_PER_SECOND
        )
        times = (
            fixed + moved * pixels.size / (BANDWIDTH_SHARE * 1e9 * rate)
            for rate in GIGABYTES_PER_SECOND.values()
        )
        rows.append(
            [
                f"{side}² `{suffix}`",
                f"{cpu:.2f} s",
                f"{cpu - movable:.2f} s",
                *(f"≈ {cpu / gpu:.0f}×" for gpu in times),
            ]
        )
    header = [
        "File",
        "CPU, measured",
        "Of that, stays on the host",
        *(f"{name}, estimate" for name in GIGABYTES_PER_SECOND),
    ]
    record.table("gpu-estimate", header, rows)
