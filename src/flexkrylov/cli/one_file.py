"""Deblurring one file into another."""

from __future__ import annotations

import argparse
import sys
import time
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..backend import devices
from ..files import axes, psf
from ..formats import reading, writing
from ..formats.picture import FileError, Picture
from ..imaging.arguments import mask_for
from ..imaging.options import Options
from ..imaging.restoration.history import Progress
from ..imaging.tiling.job import Cluster, Job
from ..imaging.tiling.layout import Layout
from ..imaging.tiling.worker import Worker
from .shared import noise_in_units

#: What SciPy, numba and its compiler come to take after the memory is first measured, and a
#: margin for what the allocator holds back.
LIBRARY_BYTES = 210_000_000
#: The same for a whole worker process.
WORKER_BYTES = 330_000_000
#: A compressed TIFF is decoded whole if it takes at most this share of the memory.
DECODED_SHARE = 0.1


@dataclass(frozen=True)
class Shared:
    """What the files of a batch have in common."""

    arguments: argparse.Namespace
    options: Options
    psfs: list[np.ndarray]
    device: str
    max_memory: int | None
    cluster: Cluster[Any] | None
    workers: int


def deblur_file(shared: Shared, path: Path, output: Path, progress: Progress) -> dict[str, Any]:
    """Deblur `path` into `output`, and return the record of it."""
    a, start = shared.arguments, time.perf_counter()
    memory = shared.max_memory or devices.free_memory(np.empty(0))
    with ExitStack() as stack:

        def opened(path: Path) -> Picture:
            return stack.enter_context(
                reading.open_picture(path, a.max_pixels, DECODED_SHARE * memory)
            )

        picture = axes.with_axes(path, opened(path), a.axes)
        pedestal = "auto" if a.psf_pedestal is None else a.psf_pedestal
        layout, kernels = psf.match(path, picture, shared.psfs, a.psf_center, pedestal)
        dtype = writing.output_dtype(output, picture, floating=a.float)
        options = replace(shared.options, noise=noise_in_units(a.noise, picture))
        job = Job(
            picture.pixels,
            layout,
            kernels,
            Worker(options, picture.dtype, picture.limits[1], shared.device, picture.step),
            a.mask and _mask(a.mask, opened(a.mask), layout),
            a.tile,
            _budget(shared, writing.bytes_held(output, picture, dtype)),
        )
        with writing.create_picture(output, picture, dtype, force=a.force) as sink:
            outcome = job.run(sink, progress, shared.cluster)
            if a.report:
                from . import report

                view = report.View.of(job, sink)
        if a.report:
            report.save(a.report, view, outcome, force=a.force)
    return {
        "input": str(path),
        "output": str(output),
        "device": outcome.device,
        "noise": outcome.noise,
        "iterations": len(outcome.history.residuals),
        "stop_reason": outcome.history.reason.name.lower(),
        "message": str(outcome.history.reason),
        "tiles": outcome.tiles,
        "clipped": sink.clipped,
        "seconds": time.perf_counter() - start,
    }


def _mask(path: Path, picture: Picture, layout: Layout) -> Any:
    if picture.pixels.shape == layout.shape:
        return picture.pixels
    values = picture.whole()
    if picture.color == "rgb" and picture.axes == "YXS":
        values = np.asarray(values[..., :3].any(axis=2))
    try:
        return mask_for(values, layout)
    except ValueError as error:
        raise FileError(path, str(error)) from None


def _budget(shared: Shared, held: int) -> int | None:
    """Return the memory for one tile, when the output holds `held` bytes."""
    local_workers = shared.arguments.workers
    if shared.arguments.scheduler or (shared.max_memory is None and not local_workers):
        return shared.max_memory
    if shared.max_memory is None:
        free = devices.free_memory(np.empty(0)) // 2
    else:
        free = shared.max_memory - devices.resident_memory()
    if local_workers:
        return int((free - held) // local_workers - WORKER_BYTES)
    return free - held - LIBRARY_BYTES * ("numba" not in sys.modules)
