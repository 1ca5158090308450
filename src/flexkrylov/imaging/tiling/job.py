"""A whole deblurring, from an array that is read in pieces to one that is written in pieces."""

from __future__ import annotations

import gc
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ... import notices
from ...backend import arrays, devices
from ...backend.arrays import Array
from ...forking import cached_property
from ...psfs.kernel import Kernel
from ...solvers.result import StopReason
from ..measurement import sampling
from ..measurement.survey import Survey
from ..restoration import trial
from ..restoration.history import History, Progress, merged
from . import schedules
from .cluster import Cluster
from .layout import Frame, Layout
from .planning import Planner, TooLittleMemoryError
from .tiles import Box, Index, Tiling, blend, extent, within
from .worker import Piece, Worker, precision

#: The share of a device's free memory that is planned with.
FREE_SHARE = 0.75
#: A card spends less time on a frame of up to this many pixels than its launches take. Up to this
#: many such frames are stacked.
SMALL_FRAME, MAX_STACK = 1 << 16, 64

#: Pixels, and their mask or None.
Pair = tuple[Array, Array]


@dataclass(frozen=True)
class Outcome:
    """How a job went."""

    noise: float
    history: History
    tiles: int
    #: Where it ended up running; None is where the pixels are.
    device: str | None


class Result:
    """A sink that is an array like `like`. A piece that is the whole of it is not copied."""

    def __init__(self, like: Array, dtype: Any) -> None:
        self.array: Array = None
        self._like, self._dtype = like, dtype

    def __setitem__(self, key: Box, values: Array) -> None:
        like, xp = self._like, arrays.namespace(self._like)
        values = arrays.cast(values, self._dtype)
        if self.array is None and tuple(values.shape) == tuple(like.shape):
            self.array = arrays.contiguous(values)
            return
        if self.array is None:
            self.array = xp.empty(like.shape, dtype=self._dtype, device=arrays.device(like))
        self.array = arrays.assign(self.array, key, values)


@dataclass(frozen=True)
class Job:
    """What is to be deblurred, and within which limits."""

    #: Anything that gives an array when it is indexed with slices.
    source: Any
    layout: Layout
    #: One for each channel; None for a channel that is only copied.
    kernels: Sequence[Kernel | None]
    worker: Worker
    #: Like `source`, and true at the pixels to leave out.
    mask: Any = None
    tile: int | None = None
    #: The host memory that the work on a tile may take, in bytes.
    max_memory: int | None = None
    #: The measurements of its one frame, if they have been made.
    survey: Survey | None = None

    @cached_property
    def frames(self) -> list[Frame]:
        """All the frames."""
        return list(self.layout.frames(self.kernels))

    @cached_property
    def _planner(self) -> Planner:
        channels = max(len(frame.kernels) for frame in self.frames)
        kernels, itemsize = self._blurs, precision(self.worker.dtype).itemsize
        return Planner(self.layout.frame_shape, kernels, channels, self.worker.options, itemsize)

    def tiling(self, card: int | None, share: float = 1.0) -> Tiling:
        """Plan tiles for a GPU with `card` bytes free; with None, for `share` of the host."""
        budget = int(FREE_SHARE * (devices.free_memory(np.empty(0)) if card is None else card))
        if self.max_memory is not None:
            budget = min(budget, self.max_memory)
        budget, on_host = int(budget * (share if card is None else 1)), card is None
        if self.tile is not None:
            tiling = self._planner.of_side(self.tile)
            if self._planner.bytes_for(tiling, on_host=on_host) <= budget:
                return tiling
            notices.warn(
                f"tiles of {self.tile} pixels do not fit in the memory, so smaller ones are used"
            )
        return self._planner.within(budget, on_host=on_host, frugal=self.max_memory is None)

    def planned(self, card: int | None, share: float = 1.0) -> tuple[Job, Tiling]:
        """Return `tiling`, and the job for it: on the CPU, if no tile fits on the card."""
        try:
            return self, self.tiling(card, share)
        except TooLittleMemoryError:
            if card is None:
                raise
        notices.warn("the GPU has too little free memory for this image, so the CPU is used")
        job = replace(self, worker=replace(self.worker, device="cpu"))
        return job, job.tiling(None, share)

    def run(self, sink: Any, progress: Progress = float, cluster: Cluster | None = None) -> Outcome:
        """Write the result to `sink`. Running out of memory leads to smaller tiles, or the CPU."""
        job, most = self, math.inf
        while True:
            card = job._card_memory() if cluster is None else cluster.card_memory(job.worker.device)
            job, tiling = job.planned(None if card is None else int(min(card, most)))
            on_host = card is None or job.worker.device == "cpu"
            try:
                return job._run(tiling, sink, progress, cluster, 0 if on_host else card or 0)
            except Exception as error:
                if not devices.is_out_of_memory(error):
                    raise
            gc.collect()
            devices.release_memory()
            notices.warn(
                f"the {'computer' if on_host else 'GPU'} ran out of memory; trying again with less"
            )
            most = job._planner.bytes_for(tiling, on_host=on_host) // 2
            job = replace(job, tile=None, max_memory=most if on_host else job.max_memory)

    def _card_memory(self) -> int | None:
        """Return the free memory of the GPU that does the work; None if the host does."""
        like = self.worker.like(self.source)
        return devices.free_memory(like) if arrays.is_cupy(like) else None

    def read(self, frame: Frame, box: Box) -> Pair:
        """Return a piece of the source, and of the mask."""
        key = frame.key(box)
        return self.source[key], None if self.mask is None else self.mask[key]

    @cached_property
    def _blurs(self) -> list[Kernel]:
        """The kernels of the channels that are deblurred."""
        return [kernel for kernel in self.kernels if kernel]

    @cached_property
    def excerpt(self) -> Box:
        """The part of a frame on which the PSF is tried."""
        return trial.excerpt(self.layout.frame_shape, self._blurs)

    def survey_pieces(self, tiling: Tiling) -> Iterator[tuple[Box, dict[int, Box]]]:
        """Yield boxes that cover a frame, each with the numbered patches that start in it."""
        patches = sampling.patch_boxes(tiling.shape)
        for index in tiling:
            cell = tiling.cell(index)
            box = tiling.cell(index, after=extent(patches[0]))
            yield (
                box,
                {
                    number: within(patch, box)
                    for number, patch in enumerate(patches)
                    if all(c.start <= p.start < c.stop for c, p in zip(cell, patch, strict=True))
                },
            )

    def _pieces(self, tiling: Tiling, surveys: list[Survey], *, fetched: bool) -> Iterator[Piece]:
        """Yield every tile, on the host if `fetched`; and add each frame's survey to `surveys`."""

        def read(frame: Frame, box: Box) -> Pair:
            pixels, mask = self.read(frame, box)
            if fetched:
                return arrays.to_host(pixels), None if mask is None else arrays.to_host(mask)
            return pixels, mask

        for frame in (frame for frame in self.frames if frame.kernels):
            surveys.append(self.survey or self._surveyed(frame, tiling, partial(read, frame)))
            for index in tiling:
                window = tiling.window(index)
                found, counted = surveys[-1].within(window), within(tiling.cell(index), window)
                yield Piece(frame, found, *read(frame, window), counted)

    def _surveyed(self, frame: Frame, tiling: Tiling, read: Callable[[Box], Pair]) -> Survey:
        samples = [self.worker.sample(frame, *read(b), p) for b, p in self.survey_pieces(tiling)]
        excerpt = self.worker.excerpt(frame, *read(self.excerpt))
        return self.worker.conclude(frame, self.excerpt, samples, excerpt)

    def _stack_size(self, tiling: Tiling, card: int) -> int:
        """Return how many frames can share their launches on a GPU with `card` bytes free."""
        options, varies = self.worker.options, self._planner.varies
        if len(tiling) > 1 or varies or not options.in_passes or options.boundary != "unknown":
            return 1
        if math.prod(tiling.shape) > SMALL_FRAME:
            return 1
        budget = min(FREE_SHARE * card, self.max_memory or math.inf)
        return min(int(budget // self._planner.bytes_for(tiling, on_host=False)), MAX_STACK)

    def _run(
        self, tiling: Tiling, sink: Any, progress: Progress, cluster: Cluster | None, card: int
    ) -> Outcome:
        tiles = [(frame, index) for frame in self.frames if frame.kernels for index in tiling]
        surveys: list[Survey] = []
        histories: list[History] = []

        def report(share: float) -> None:
            progress((len(histories) + share) / len(tiles))

        # With one tile there is nothing to overlap or to stack.
        several = card and not cluster and len(tiles) > 1 and not arrays.is_foreign(self.source)
        count = self._stack_size(tiling, card) if several else 1
        work = self.worker, self._pieces(tiling, surveys, fetched=count > 1), sink
        if cluster:
            schedule = schedules.on_cluster(*work, cluster)
        elif count > 1:
            schedule = schedules.in_stacks(*work, self.source, count)
        elif several and not arrays.is_cupy(self.source):
            schedule = schedules.overlapped(*work, report)
        else:
            schedule = schedules.in_turn(*work, report)
        waiting: dict[Index, list[Array]] = defaultdict(list)
        with schedule as (results, store):
            for frame, index in tiles:
                result, history = next(results)
                for cell, share in tiling.shares(index, result, self.layout.spatial).items():
                    waiting[cell].append(share)
                del result, share
                store(frame.key(tiling.cell(index)), blend(waiting.pop(index)))
                histories.append(history)
                progress(len(histories) / len(tiles))
        for frame in self.frames:
            for key in () if frame.kernels else (frame.key(tiling.cell(index)) for index in tiling):
                sink[key] = self.source[key]
        return Outcome(*summary(surveys, histories), len(tiling), self.worker.device)


def summary(surveys: Sequence[Survey], histories: list[History]) -> tuple[float, History]:
    """Return the noise and the history of a whole image, and warn if the model did not fit it."""
    channels = [channel for found in surveys for channel in found.channels]
    history = merged(histories)
    if advice := trial.advice(channels, history):
        notices.warn(advice)
    elif history.reason is StopReason.STALLED:  # At a floor or a bright star, with nothing to mend.
        history.reason = StopReason.SETTLED
    return math.hypot(*(channel.noise for channel in channels)) / math.sqrt(len(channels)), history
