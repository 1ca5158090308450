"""Deblurring one file into another."""

from __future__ import annotations

import math
import os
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
from ..formats.picture import printable
from ..imaging import psf_choice
from ..imaging.restoration.convergence import Progress, merged
from ..imaging.tiling.cluster import WORKER_BYTES, Cluster
from ..imaging.tiling.executor import run
from ..imaging.tiling.job import Job
from ..imaging.tiling.outcome import Outcome
from ..imaging.tiling.worker import Worker, precision
from ..solvers.result import StopReason
from . import mosaic, opening, outputs
from .batch import Batch
from .images import Image, images_in, with_psfs
from .opening import Name

#: What the compiler comes to take after the memory is first measured, and a margin for what the
#: allocator holds back.
LIBRARY_BYTES = 130_000_000
#: What is left of that once the work is done.
COMPILER_BYTES = 100_000_000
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
    noise, iterations, stop_reason, residuals, psf, psf_origin, defects, border, prior, resolution
        As in `Deblurred`. Of several images, the PSF, prior and resolution are the first one's.
    tiles
        Into how many tiles a frame was cut.
    clipped
        How many values did not fit the output's dtype.
    seconds
        The time from opening the input to closing the output.
    warnings
        The text of each warning that this file gave.
    algorithm, method
        The algorithm that was used, and its solver.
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
    warnings: tuple[str, ...] = ()
    algorithm: str = "splitting"
    method: str = "faflsqr"
    residuals: tuple[float, ...] = ()
    prior: Any = "wavelet"
    resolution: Any = ()


def deblur_one(
    batch: Batch, name: Name, output: Path, progress: Progress, cluster: Cluster | None
) -> DeblurredFile | None:
    """Deblur the file `name` into `output`; None if that is skipped."""
    f, start = batch.files, time.perf_counter()
    with ExitStack() as stack:
        path, opened = images_in(stack, batch, name)
        paths = outputs.files_for(output, [picture for picture, _ in opened])
        if batch.has_done(paths):
            return None
        compiling = COMPILER_BYTES * ("llvmlite" not in sys.modules)
        progress(0.0)  # The device has been chosen.
        if batch.count * sum(math.prod(p.pixels.shape) for p, _ in opened) < SMALL_JOB:
            stack.enter_context(dispatch.compile_from(sys.maxsize))
            compiling = 0
        writing.output_dtype(output, opened[0][0], floating=f.floating)  # Refused before the work.
        every = with_psfs(batch, path, opened)
        drafts = [outputs.draft(output, image.picture, floating=f.floating) for image in every]
        held = writing.bytes_held(output, drafts, compiling)
        sinks = outputs.create(stack, paths, drafts, batch)
        images, outcomes = [image for image in every if any(image.kernels)], list[Outcome]()
        for image, sink in zip(every, sinks, strict=True):

            def report_share(share: float) -> None:
                progress((len(outcomes) + share) / len(images))

            if image not in images:
                for frame in image.subject.layout.frames(image.kernels):
                    sink[frame.whole] = image.picture.pixels[frame.whole]
                continue
            outcomes.append(_restore(batch, image, sink, held, report_share, cluster))
            image.picture.history.extend(_settings(batch, image, outcomes[-1]))
            beam = psf_choice.beam_used(image.kernels, image.options)
            if isinstance(beam, tuple) and len(beam) > 1 and any(beam[-2:]):
                image.picture.beam.extend(beam[:-3:-1])
        if f.report:
            from . import report

            first = every.index(images[0])
            view = report.Excerpts.of(
                images[0].subject, images[0].kernels, sinks[first], images[0].options
            )
    if f.report and not (f.skip_existing and os.path.lexists(f.report)):
        try:
            report.save(Path(f.report), view, outcomes[0], images[0].options, force=f.force)
        except OSError as error:
            error.add_note(f"{output} was written, and is whole")
            raise
    convergence = merged([outcome.convergence for outcome in outcomes])
    return DeblurredFile(
        input=Path(name),
        output=output,
        outputs=tuple(paths),
        images=len(images),
        device=outcomes[-1].device or "cpu",
        noise=float(np.sqrt(np.mean([outcome.noise**2 for outcome in outcomes]))),
        iterations=len(convergence.residuals),
        stop_reason=convergence.reason,
        psf=psf_choice.as_used(images[0].kernels),
        psf_origin="; ".join(dict.fromkeys(filter(None, (image.origin for image in images)))),
        defects=convergence.defects,
        border=convergence.border,
        tiles=max(outcome.tiles for outcome in outcomes),
        clipped=sum(sink.clipped for sink in sinks),
        seconds=time.perf_counter() - start,
        algorithm=batch.options.way,
        method=batch.options.method,
        residuals=tuple(convergence.residuals),
        prior=images[0].options.prior,
        resolution=psf_choice.beam_used(images[0].kernels, images[0].options),
    )


def _restore(
    batch: Batch,
    image: Image,
    sink: Any,
    held: int,
    progress: Progress,
    cluster: Cluster | None,
) -> Outcome:
    picture, subject, kernels, target = image.picture, image.subject, image.kernels, sink
    options = replace(image.options, noise=opening.noise_in_units(batch.files.noise, picture))
    if picture.mosaic:
        options = mosaic.halved(options, len(subject.layout.spatial))
        subject, kernels = mosaic.planes(subject, kernels)
        target = mosaic.Woven(np.empty(subject.layout.shape, precision(picture.dtype)))
        held += 4 * target.planes.nbytes  # They are woven, rounded and clipped in one piece.
    worker = Worker(options, picture.dtype, picture.limits[1], image.subject.device, picture.step)
    job = Job(
        subject.pixels,
        subject.layout,
        kernels,
        worker,
        subject.mask,
        batch.tile,
        _budget(batch, image, held),
        errors=subject.errors,
    )
    outcome = run(job, target, progress, cluster)
    if picture.mosaic:
        target.into(sink, image.subject.layout.shape)
    return outcome


def _budget(batch: Batch, image: Image, held: int) -> int | None:
    """Return the memory for one tile of `image`, when the output holds `held` bytes."""
    workers, most = batch.files.workers, batch.max_memory
    if batch.files.scheduler or (most is None and not workers):
        return most
    if most is None:
        free = devices.free_memory(np.empty(0)) // 2 - held
    else:
        free = most - devices.resident_memory() - held
    if workers:
        budget = free // workers - WORKER_BYTES
    else:
        budget = free - LIBRARY_BYTES * ("llvmlite" not in sys.modules)
    if batch.files.report and most:
        from . import report

        report.check_memory(most, free - LIBRARY_BYTES * ("llvmlite" not in sys.modules))
    kind = image.subject.layout, image.picture.dtype, image.picture.pixels.in_memory, held
    return batch.budgets.setdefault(kind, budget)


def _settings(batch: Batch, image: Image, outcome: Outcome) -> Sequence[str]:
    """Return the lines that record in the output how it was made."""
    given = {
        field.name: getattr(chosen, field.name)
        for chosen in (batch.options, batch.choices)
        for field in fields(chosen)
        if getattr(chosen, field.name) != field.default or field.name in ("quality", "prior")
    }
    beam = np.round(psf_choice.beam_used(image.kernels, image.options), 2).tolist()
    given |= {
        "prior": image.options.prior,
        "resolution": f"{beam} pixels FWHM" if np.any(beam) else 0,
    }
    names = (Path(source.name).name for source in batch.sources)
    found = "found" if batch.files.noise is None and not image.options.noise_is_mapped else "given"
    found += ", with a map" * (image.subject.errors is not None)
    lines = [
        f"Deblurred by flexkrylov {__version__}",
        f"psf={', '.join(dict.fromkeys(names))}" + f" ({image.origin})" * bool(image.origin),
        f"noise={outcome.noise:.4g} ({found}), iterations={len(outcome.convergence.residuals)}",
        *(f"{name}={_named(value)}" for name, value in given.items()),
        *[f"mask={Path(mask).name}" for mask in [batch.files.mask] if isinstance(mask, str | Path)],
    ]
    return [printable(line) for line in lines]


def _named(value: object) -> object:
    return getattr(value, "__name__", type(value).__name__) if callable(value) else value
