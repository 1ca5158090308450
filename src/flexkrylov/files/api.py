"""`deblur_file` and `deblur_files`: what the command does, as functions."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ..formats import atomic, reading
from ..imaging.tiling.cluster import connect
from . import outputs
from .batch import Batch
from .deblurring import DeblurredFile, deblur_one
from .opening import Name

#: Files up to this size are done two at a time, so that one is read or written while the other is
#: restored. Larger ones would need twice the memory.
OVERLAPPED_BYTES = 8_000_000


def deblur_file(source: Name, psf: Any, destination: Name, **options: Any) -> DeblurredFile:
    """Deblur an image file into another, which keeps its depth and its metadata.

    Parameters
    ----------
    source
        The file. All its images are done, unless one is named, as in `"file.fits[2]"`.
    psf
        As for `deblur`.
    destination
        The file to write, in the format that its name asks for; or a folder.
    **options
        The keywords of `deblur`, of which `device` is "auto" by default, `mask` may be a file,
        `noise` a text such as "1%", and `axes` letters such as "ZYX". And those below.

    Other Parameters
    ----------------
    force : bool
        Replace an output that exists.
    floating : bool
        Write floating point, and clip nothing.
    image : int
        Which image of the file to do.
    max_pixels : int
        Accept a file with up to this many pixels.
    report : path
        Also draw before, after and the fit into this figure.
    workers : int
        Start this many local Dask workers.
    scheduler : str
        Join the Dask scheduler at this address.

    Returns
    -------
    DeblurredFile
    """
    ((_, outcome),) = _each([str(Path(source))], destination, Batch("deblur_file", psf, options))
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def deblur_files(
    sources: Sequence[Name], psf: Any, destination: Name, **options: Any
) -> Iterator[tuple[str, DeblurredFile | Exception]]:
    """Deblur several files into a folder, with the arguments of `deblur_file`.

    Names may have wildcards. A PSF that is to be found is found in each file.

    Yields
    ------
    name, outcome
        In order, as each file is done. For one that failed, the outcome is the error: it does not
        stop the others.
    """
    names = outputs.expanded([sources] if isinstance(sources, str | Path) else sources)
    return _each(names, destination, Batch("deblur_files", psf, options))


def _each(
    names: list[str], destination: Name, batch: Batch
) -> Iterator[tuple[str, DeblurredFile | Exception]]:
    f, targets = batch.files, outputs.planned(names, destination)
    inputs = [reading.split_name(name)[0] for name in names]
    keep = (*inputs, *batch.inputs)
    if f.report:
        from . import report

        if len(names) > 1:
            raise ValueError("--report draws one image; pass one input, or leave it out")
        report.check(Path(f.report), targets[0], force=f.force, keep=keep)
    batch.find_device()
    cancelled, shares = threading.Event(), [0.0] * len(names)

    def attempt(n: int) -> tuple[str, DeblurredFile | Exception]:
        def progress(share: float) -> None:
            if cancelled.is_set():
                raise CancelledError
            shares[n] = share
            if f.progress:
                f.progress(sum(shares) / len(shares))

        try:
            progress(0.0)
            # Only an output that exists, or lies in a Zarr folder, can be a file of the batch.
            near = keep if targets[n].exists() else (inputs[n], *filter(Path.is_dir, inputs[:1]))
            atomic.check_target(targets[n], force=f.force, keep=near)
            return names[n], deblur_one(batch, names[n], targets[n], progress, cluster, len(names))
        except Exception as error:
            progress(1.0)
            if isinstance(error, OSError):
                error.strerror = error.strerror or str(error)
                error.filename = str(targets[n])
            return names[n], error

    small = all(path.is_file() and path.stat().st_size <= OVERLAPPED_BYTES for path in inputs)
    with ExitStack() as stack:
        # Entered first and so left last, after the cluster has gone and freed its threads.
        pools = stack.enter_context(ExitStack())
        cluster = (
            stack.enter_context(connect(f.workers, f.scheduler))
            if f.workers or f.scheduler
            else None
        )
        stack.callback(cancelled.set)
        at_once = cluster.size if cluster else 1 + (small and batch.max_memory is None)
        if min(at_once, len(names)) > 1:
            yield from pools.enter_context(ThreadPoolExecutor(at_once)).map(
                attempt, range(len(names))
            )
        else:
            yield from map(attempt, range(len(names)))
