"""How a job is cut up and where it runs, given the memory that there is."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ... import notices
from ...backend import devices
from ..measurement import sampling
from ..measurement.survey import Survey
from ..restoration.krylov import solve
from .job import Job
from .layout import Frame
from .sizing import OnePieceError, Sizer, TooLittleMemoryError
from .tiles import Box, Index, Tiling, within
from .worker import Piece, Planes, precision

#: The share of a device's free memory that is planned with.
FREE_SHARE = 0.75
#: A card spends less time on a frame of up to this many pixels than its launches take. Up to this
#: many such frames are stacked.
SMALL_FRAME, MAX_STACK = 1 << 16, 64
#: A frame's patches and the trial of its PSF take up to this many bytes, however small the tiles.
MEASURING_BYTES = 1 << 27
#: The windows to fall back on, if the full recurrence of a Krylov solve does not fit.
WINDOWS = (32, 16, 8, 4, 2, 1)


@dataclass(frozen=True)
class Plan:
    """A job with its tiles."""

    job: Job
    tiling: Tiling
    #: The free memory of the GPU that does the work; None if the host does.
    card: int | None

    @property
    def tile_bytes(self) -> int:
        """The peak memory of the work on one tile."""
        return _sizer(self.job).bytes_for(self.tiling, on_host=self.card is None)

    @property
    def measures_on_card(self) -> bool:
        """Whether the work is on a card that has room for the measurements too."""
        return self.card is not None and _budget(self.job, self.card) >= MEASURING_BYTES

    @property
    def stack_size(self) -> int:
        """How many frames can share their launches on the GPU."""
        job, options = self.job, self.job.worker.options
        small = len(self.tiling) == 1 and math.prod(self.tiling.shape) <= SMALL_FRAME
        plain = options.stacks and options.boundary == "unknown" and not _sizer(job).varies
        if not (self.card and self.measures_on_card and small and plain) or callable(options.prior):
            return 1
        # The next stack is measured while this one is restored.
        return min(_budget(job, self.card) // (2 * self.tile_bytes), MAX_STACK)

    def survey_boxes(self) -> Iterator[tuple[Box, sampling.Patches]]:
        """Yield boxes that cover a frame, each with the patches that start in it."""
        shape = sampling.patch_shape(self.tiling.shape)
        corners = sampling.patch_corners(self.tiling.shape)
        for index in self.tiling:
            first, end = np.transpose([(c.start, c.stop) for c in self.tiling.cell(index)])
            numbers = np.flatnonzero(((first <= corners) & (corners < end)).all(axis=1))
            patches = sampling.Patches(shape, numbers, corners[numbers] - first)
            yield self.tiling.cell(index, after=shape), patches


def piece_at(tiling: Tiling, index: Index, frame: Frame, found: Survey, planes: Planes) -> Piece:
    """Return the tile at `index`, whose `planes` have been read."""
    window = tiling.window(index)
    return Piece(frame, found.within(window), planes, within(tiling.cell(index), window))


def plan_for(job: Job, card: int | None, share: float = 1.0) -> Plan:
    """Plan for a GPU with `card` bytes free; with None, or if no tile fits, for the host.

    `share` is the part of the host's memory that one tile may have.
    """
    if card is not None:
        with contextlib.suppress(TooLittleMemoryError):
            return _within(job, card, _budget(job, card))
        notices.warn("the GPU has too little free memory for this image, so the CPU is used")
        job = replace(job, worker=replace(job.worker, device="cpu"))
    return _within(job, None, int(share * _budget(job, devices.free_memory(np.empty(0)))))


def _budget(job: Job, free: int) -> int:
    return int(min(FREE_SHARE * free, math.inf if job.max_memory is None else job.max_memory))


def _sizer(job: Job) -> Sizer:
    channels = max(len(frame.kernels) for frame in job.frames)
    itemsize = precision(job.worker.dtype).itemsize
    return Sizer(job.layout.frame_shape, job.blurs, channels, job.worker.options, itemsize)


def _within(job: Job, card: int | None, budget: int) -> Plan:
    """Cut the image smaller, and only where that cannot be done take a window."""
    options, on_host = job.worker.options, card is None
    full = options.way == "krylov" and options.regularization is None and not solve.window(options)
    *candidates, last = [job] + [
        replace(job, worker=replace(job.worker, options=replace(options, window=window)))
        for window in (WINDOWS if full else ())
    ]
    for chosen in candidates:
        with contextlib.suppress(TooLittleMemoryError, OnePieceError):
            tiling = _tiling(chosen, budget, on_host=on_host)
            if len(tiling) == 1 or _sizer(chosen).is_mostly_cell(tiling, 2) or job.tile:
                break
    else:
        chosen, tiling = last, _tiling(last, budget, on_host=on_host)
    if chosen is not job:
        notices.warn(
            "the full recurrence does not fit in the memory, so the solve keeps a window of "
            f"{chosen.worker.options.window} vectors; raise max_memory (--max-memory) to avoid that"
        )
    if job.tile is not None and tiling != _sizer(chosen).of_side(job.tile):
        notices.warn(
            f"tiles of {job.tile} pixels do not fit in the memory, so smaller ones are used"
        )
    return Plan(chosen, tiling, card)


def _tiling(job: Job, budget: int, *, on_host: bool) -> Tiling:
    sizer = _sizer(job)
    if job.tile is not None:
        tiling = sizer.of_side(job.tile)
        if sizer.bytes_for(tiling, on_host=on_host) <= budget:
            return tiling
    return sizer.within(budget, on_host=on_host, frugal=job.max_memory is None)
