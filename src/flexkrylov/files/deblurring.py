"""Deblurring one file into another."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..backend import devices
from ..backend.compiler import dispatch
from ..formats import writing
from ..formats.picture import Draft, FileError, Picture
from ..imaging import psf_choice
from ..imaging.restoration.history import Progress, merged
from ..imaging.subject import Subject
from ..imaging.tiling.cluster import Cluster
from ..imaging.tiling.job import Job, Outcome
from ..imaging.tiling.worker import Worker, precision
from ..psfs.kernel import Kernel
from ..solvers.result import StopReason
from . import mosaic, opening, outputs
from .batch import Batch
from .opening import Name

#: What the compiler comes to take after the memory is first measured, and a margin for what the
#: allocator holds back; and the same for a whole worker process.
LIBRARY_BYTES, WORKER_BYTES = 130_000_000, 260_000_000
#: A compressed TIFF is decoded whole if it takes at most this share of the memory.
DECODED_SHARE = 0.1
#: With fewer values than this in all the files, compiling the kernels takes longer than it saves.
SMALL_JOB = 200_000


@dataclass(frozen=True, eq=False)
class DeblurredFile:
    """The outcome of `deblur_file`.

    Attributes
    ----------
    input, output
        The file that was read, and the one that was written.
    outputs
        All that were written: several, for several images in a format that holds one.
    images
        How many images were deblurred.
    device
        Where the work was done.
    noise, iterations, stop_reason, psf, psf_origin, defects, border
        As in `Deblurred`. Of several images, `psf` is the first one's.
    tiles
        Into how many tiles a frame was cut.
    clipped
        How many values did not fit the output's dtype.
    seconds
        The time from opening the input to closing the output.
    """

    input: Path
    output: Path
    outputs: tuple[Path, ...]
    images: int
    device: str
    noise: float
    iterations: int
    stop_reason: StopReason
    psf: Any
    psf_origin: str
    defects: int
    border: int
    tiles: int
    clipped: int
    seconds: float


@dataclass(frozen=True, eq=False)
class Image:
    """One image of a file, with its PSF."""

    picture: Picture
    subject: Subject
    kernels: list[Kernel | None]
    origin: str


def images_in(
    stack: ExitStack, batch: Batch, name: Name
) -> tuple[Path, list[tuple[Picture, Subject]]]:
    """Open the images of a file."""
    f, memory = batch.files, batch.max_memory or devices.free_memory(np.empty(0))
    path, pictures = opening.open_all(stack, name, f.image, f.max_pixels, DECODED_SHARE * memory)
    opened = (opening.subject_of(path, p, batch.rank, f.axes, f.channel_axis) for p in pictures)
    return path, [
        (
            picture,
            replace(opening.masked(stack, subject, f.mask, f.max_pixels), device=batch.device),
        )
        for picture, subject in opened
    ]


def with_psf(batch: Batch, path: Path, picture: Picture, subject: Subject) -> Image:
    """Match the PSF to an image, or find it there."""
    finds = any(source.finder for source in batch.sources)
    try:
        seen = mosaic.balanced(subject) if picture.mosaic and finds else subject
        return Image(picture, subject, *psf_choice.kernels_for(batch.sources, seen, batch.choices))
    except (ValueError, TypeError) as error:
        raise error if isinstance(error, FileError) else FileError(path, str(error)) from None


def deblur_one(
    batch: Batch, name: Name, output: Path, progress: Progress, cluster: Cluster | None, count: int
) -> DeblurredFile:
    """Deblur the file `name`, one of `count`, into `output`."""
    f, start = batch.files, time.perf_counter()
    with ExitStack() as stack:
        path, opened = images_in(stack, batch, name)
        drafts = [Draft(p, writing.output_dtype(output, p, floating=f.floating)) for p, _ in opened]
        held = sum(writing.bytes_held(output, *draft) for draft in drafts)
        paths, sinks = outputs.create(
            stack, output, drafts, force=f.force, keep=(path, *batch.inputs)
        )
        if count * sum(math.prod(subject.layout.shape) for _, subject in opened) < SMALL_JOB:
            stack.enter_context(dispatch.compile_from(sys.maxsize))
        images, outcomes = [with_psf(batch, path, *pair) for pair in opened], list[Outcome]()
        for image, sink in zip(images, sinks, strict=True):

            def report_share(share: float) -> None:
                progress((len(outcomes) + share) / len(images))

            outcomes.append(_restore(batch, image, sink, held, report_share, cluster))
            image.picture.history.extend(_settings(batch, image, outcomes[-1]))
        if f.report:
            from . import report

            view = report.View.of(images[0].subject, images[0].kernels, sinks[0])
    if f.report:
        report.save(Path(f.report), view, outcomes[0], force=f.force)
    history = merged([outcome.history for outcome in outcomes])
    return DeblurredFile(
        Path(name), output, paths, len(images), outcomes[-1].device or "cpu",
        float(np.sqrt(np.mean([outcome.noise**2 for outcome in outcomes]))),
        len(history.residuals), history.reason, psf_choice.as_used(images[0].kernels),
        "; ".join(dict.fromkeys(filter(None, (image.origin for image in images)))),
        history.defects, history.border, max(outcome.tiles for outcome in outcomes),
        sum(sink.clipped for sink in sinks), time.perf_counter() - start,
    )  # fmt: skip


def _restore(
    batch: Batch,
    image: Image,
    sink: Any,
    held: int,
    progress: Progress,
    cluster: Cluster | None,
) -> Outcome:
    picture, subject, kernels, target = image.picture, image.subject, image.kernels, sink
    noise = opening.noise_in_units(batch.files.noise, picture)
    options = replace(
        batch.options,
        noise=noise,
        linear_light=batch.options.linear_light and not picture.linear,
    )
    if picture.mosaic:
        subject, kernels = mosaic.planes(subject, kernels)
        target = mosaic.Woven(np.empty(subject.layout.shape, precision(picture.dtype)))
    worker = Worker(options, picture.dtype, picture.limits[1], batch.device, picture.step)
    job = Job(
        subject.pixels,
        subject.layout,
        kernels,
        worker,
        subject.mask,
        batch.tile,
        _budget(batch, held),
    )
    outcome = job.run(target, progress, cluster)
    if picture.mosaic:
        target.into(sink, image.subject.layout.shape)
    return outcome


def _budget(batch: Batch, held: int) -> int | None:
    """Return the memory for one tile, when the output holds `held` bytes."""
    workers, most = batch.files.workers, batch.max_memory
    if batch.files.scheduler or (most is None and not workers):
        return most
    free = (
        devices.free_memory(np.empty(0)) // 2 if most is None else most - devices.resident_memory()
    )
    if workers:
        return int((free - held) // workers - WORKER_BYTES)
    return free - held - LIBRARY_BYTES * ("llvmlite" not in sys.modules)


def _settings(batch: Batch, image: Image, outcome: Outcome) -> Sequence[str]:
    """Return the lines that record in the output how it was made."""
    given = {
        field.name: getattr(chosen, field.name)
        for chosen in (batch.options, batch.choices)
        for field in fields(chosen)
        if getattr(chosen, field.name) != field.default or field.name in ("quality", "prior")
    }
    names = (Path(source.name).name for source in batch.sources)
    found = "found" if batch.files.noise is None else "given"
    return [
        f"Deblurred by flexkrylov {__version__}",
        f"psf={', '.join(dict.fromkeys(names))}" + f" ({image.origin})" * bool(image.origin),
        f"noise={outcome.noise:.4g} ({found}), iterations={len(outcome.history.residuals)}",
        *(f"{name}={getattr(value, '__name__', value)}" for name, value in given.items()),
        *[f"mask={Path(mask).name}" for mask in [batch.files.mask] if isinstance(mask, str | Path)],
    ]
