"""`deblur_file` and `deblur_files`: what the command does, as functions."""

from __future__ import annotations

import os
import threading
import traceback
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from .. import notices
from ..backend import interrupts
from ..backend.threads import thread_count
from ..errors import InputValueError
from ..formats import atomic, memory, reading
from ..imaging.restoration.convergence import Progress
from ..imaging.tiling.cluster import Cluster, connect
from . import outputs
from .batch import Batch
from .deblurring import DeblurredFile, deblur_one
from .opening import Name

#: Files up to this size are done two at a time, so that one is read or written while the other is
#: restored. Larger ones would need twice the memory.
OVERLAPPED_BYTES = 8_000_000

FileOutcome = DeblurredFile | Exception | None
Outcomes = Generator[tuple[str, FileOutcome], None, None]


def deblur_file(source: Name, psf: Any, destination: Name, **options: Any) -> DeblurredFile | None:
    """Deblur an image file into another, which keeps its depth and its metadata.

    Parameters
    ----------
    source
        The file. All its images are done, unless one is named, as in `"file.fits[2]"`.
    psf
        As for `deblur`. None is "auto" for a photograph, and an error for any other image.
    destination
        The file to write, in the format that its name asks for; or a folder.
    **options
        The keywords of `deblur`, of which `device` is "auto" by default, `mask` may be a file,
        `noise` a file or a text such as "1%", and `axes` letters such as "ZYX". The default
        `prior` is also "starlet" for FITS, and for a microscope's file that is not RGB. With no
        `noise`, a FITS file's own errors, variances or weights are used. And those below.

    Other Parameters
    ----------------
    force : bool
        Replace an output that exists.
    skip_existing : bool
        Leave an output that exists, and give None in place of its outcome.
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
        None if the file was skipped.
    """
    ((_, outcome),) = _each([str(Path(source))], destination, Batch("deblur_file", psf, options))
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def deblur_files(sources: Sequence[Name], psf: Any, destination: Name, **options: Any) -> Outcomes:
    """Deblur several files into a folder, with the arguments of `deblur_file`.

    Names may have wildcards. A PSF that is to be found is found in each file.

    Yields
    ------
    name, outcome
        In order, as each file is done. For one that failed, the outcome is the error: it does not
        stop the others, and has that file's `warnings` too.
    """
    names = outputs.expanded([sources] if isinstance(sources, str | Path) else sources)
    return _each(names, destination, Batch("deblur_files", psf, options))


class _Tally:
    """Adds up the progress of the files, and ends their work once it is cancelled."""

    def __init__(self, count: int, report: Callable[[float], object] | None) -> None:
        self._report, self._shares, self._total = report, [0.0] * count, 0.0
        self._lock, self._cancelled = threading.Lock(), False

    def cancel(self) -> None:
        self._cancelled = True

    def update(self, n: int, share: float) -> None:
        if self._cancelled:
            raise CancelledError
        with self._lock:
            self._total, self._shares[n] = self._total + share - self._shares[n], share
            if self._report:
                self._report(round(self._total / len(self._shares), 12))


def _each(names: list[str], destination: Name, batch: Batch) -> Outcomes:
    f, targets = batch.files, outputs.planned(names, destination)
    inputs = [reading.split_name(name)[0] for name in names]
    batch.protect(inputs)
    with memory.limited(batch.own_memory):
        expected = [outputs.expected(*pair, f.image) for pair in zip(names, targets, strict=True)]
    outputs.check_apart(zip(names, expected, strict=True))
    if f.report:
        from . import report

        if len(names) > 1:
            raise InputValueError("--report draws one image; pass one input, or leave it out")
        for output in expected[0]:
            report.check(Path(f.report), output, force=f.force or f.skip_existing, keep=batch.keep)
    batch.check_device()
    batch.count, tally = len(names), _Tally(len(names), f.progress)

    def attempt(n: int) -> tuple[str, FileOutcome]:
        outcome = _attempt(batch, names[n], expected[n], partial(tally.update, n), cluster)
        tally.update(n, 1.0)
        return names[n], outcome

    small = all(os.path.isfile(x) and x.stat().st_size <= OVERLAPPED_BYTES for x in inputs)
    overlaps = small and batch.max_memory is None and thread_count() > 1
    with ExitStack() as stack:
        # Entered first and so left last, after the cluster has gone and freed its threads.
        last = stack.enter_context(ExitStack())
        cluster = None
        if f.workers or f.scheduler:
            cluster = stack.enter_context(connect(f.workers, f.scheduler))
        stack.callback(tally.cancel)
        if (at_once := min(cluster.size if cluster else 1 + overlaps, len(names))) <= 1:
            yield from map(attempt, range(len(names)))
            return
        threads = ThreadPoolExecutor(at_once)
        last.callback(interrupts.deferred()(threads.shutdown), cancel_futures=True)
        with interrupts.deferred():
            outcomes = threads.map(attempt, range(len(names)))
        yield from outcomes


def _attempt(
    batch: Batch, name: str, expected: list[Path], progress: Progress, cluster: Cluster | None
) -> FileOutcome:
    """Deblur one file. Its error, like its result, has the warnings that it gave."""
    f, target = batch.files, expected[0]
    with notices.about(name) as messages, memory.limited(batch.own_memory):
        try:
            progress(0.0)
            atomic.check_target(target, force=f.force or f.skip_existing, keep=batch.keep)
            if batch.has_done(expected):
                return None
            done = deblur_one(batch, name, target, progress, cluster)
        except Exception as error:
            # Its frames would keep the file's pixels for as long as the batch runs.
            traceback.clear_frames(error.__traceback__)
            error.warnings = (*batch.warnings, *messages)  # type: ignore[attr-defined]
            return error
    return done and replace(done, warnings=(*batch.warnings, *messages))
