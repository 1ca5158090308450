"""A whole deblurring, from an array that is read in pieces to one that is written in pieces."""

from __future__ import annotations

import gc
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from ...backend import arrays, devices
from ...backend.arrays import Array
from ...checks import DeblurWarning
from ...psfs.preparation import Kernel
from ..measurement import sampling
from ..measurement.survey import Survey
from ..restoration import trial
from ..restoration.history import History, Progress, merged
from .layout import Frame, Layout
from .planning import Planner, TooLittleMemoryError
from .tiles import Box, Index, Tiling, blend, extent, within
from .worker import Worker, precision

T = TypeVar("T")
#: Runs the calls elsewhere, and yields their results in order.
Cluster = Callable[[Iterable[Callable[[], T]]], Iterator[T]]

#: The share of a device's free memory that is planned with.
FREE_SHARE = 0.75


@dataclass(frozen=True)
class Outcome:
    """How a job went."""

    noise: float
    history: History
    tiles: int
    #: Where it ended up running; None is where the pixels are.
    device: str | None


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

    @cached_property
    def frames(self) -> list[Frame]:
        """All the frames."""
        return list(self.layout.frames(self.kernels))

    @cached_property
    def _planner(self) -> Planner:
        channels = max(len(frame.kernels) for frame in self.frames)
        kernels, itemsize = [k for k in self.kernels if k], precision(self.worker.dtype).itemsize
        return Planner(self.layout.frame_shape, kernels, channels, self.worker.options, itemsize)

    def tiling(self, like: Array, share: float = 1.0) -> Tiling:
        """Plan tiles for the device of `like`, of whose memory a tile may take `share`."""
        on_host = not arrays.is_cupy(like)
        budget = int(FREE_SHARE * devices.free_memory(like))
        budget = int(
            share * min(budget, self.max_memory if self.max_memory is not None else budget)
        )
        if self.tile is not None:
            tiling = self._planner.of_side(self.tile)
            if self._planner.bytes_for(tiling, on_host=on_host) <= budget:
                return tiling
            _warn(f"tiles of {self.tile} pixels do not fit in the memory, so smaller ones are used")
        return self._planner.within(budget, on_host=on_host)

    def run(
        self, sink: Any, progress: Progress = float, cluster: Cluster[Any] | None = None
    ) -> Outcome:
        """Write the result to `sink`. Running out of memory leads to smaller tiles, or the CPU."""
        job, limit = self, self.max_memory
        while True:
            like = job._like() if cluster is None else np.empty(0)
            on_gpu = arrays.is_cupy(like) or (cluster is not None and job.worker.device != "cpu")
            try:
                tiling = replace(job, max_memory=limit).tiling(like)
            except TooLittleMemoryError:
                if not on_gpu:
                    raise
                _warn("the GPU has too little free memory for this image, so the CPU is used")
                job, limit = replace(job, worker=replace(job.worker, device="cpu")), self.max_memory
                continue
            try:
                return job._run(tiling, sink, progress, cluster)
            except Exception as error:
                if not devices.is_out_of_memory(error):
                    raise
            gc.collect()
            devices.release_memory()
            _warn(
                f"the {'GPU' if on_gpu else 'computer'} ran out of memory; starting again with less"
            )
            limit = job._planner.bytes_for(tiling, on_host=not arrays.is_cupy(like)) // 2
            job = replace(job, tile=None)

    def _like(self) -> Array:
        """Return an array on the device that does the work."""
        if self.worker.device is not None:
            return devices.choose(self.worker.device)[0].like()
        return self.source if arrays.is_cupy(self.source) else np.empty(0)

    def read(self, frame: Frame, box: Box) -> tuple[Array, Array]:
        """Return a piece of the source, and of the mask."""
        key = frame.key(box)
        return self.source[key], None if self.mask is None else self.mask[key]

    @cached_property
    def excerpt(self) -> Box:
        """The part of a frame on which the PSF is tried."""
        return trial.excerpt(self.layout.frame_shape, [k for k in self.kernels if k])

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

    def _run(
        self, tiling: Tiling, sink: Any, progress: Progress, cluster: Cluster[Any] | None
    ) -> Outcome:
        frames = [frame for frame in self.frames if frame.kernels]
        tiles = [(frame, index) for frame in frames for index in tiling]
        surveys: list[Survey] = []

        def calls() -> Iterator[Callable[[], tuple[Array, History]]]:
            for done, (frame, index) in enumerate(tiles):
                if not any(index):
                    pieces = self.survey_pieces(tiling)
                    samples = [
                        self.worker.sample(frame, *self.read(frame, box), p) for box, p in pieces
                    ]
                    surveys.append(
                        self.worker.conclude(
                            frame,
                            samples,
                            self.worker.excerpt(frame, *self.read(frame, self.excerpt)),
                        )
                    )
                call = partial(
                    self.worker.restore,
                    frame,
                    surveys[-1],
                    *self.read(frame, tiling.window(index)),
                    within(tiling.cell(index), tiling.window(index)),
                )
                yield (
                    call
                    if cluster
                    else partial(call, lambda share, n=done: progress((n + share) / len(tiles)))
                )

        results = cluster(calls()) if cluster else (call() for call in calls())
        waiting: dict[Index, list[Array]] = defaultdict(list)
        histories = []
        for frame, index in tiles:
            result, history = next(results)
            for cell, share in tiling.shares(index, result, self.layout.spatial).items():
                waiting[cell].append(share)
            del result, share
            sink[frame.key(tiling.cell(index))] = blend(waiting.pop(index))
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
        _warn(advice)
    return math.hypot(*(channel.noise for channel in channels)) / math.sqrt(len(channels)), history


def _warn(message: str) -> None:
    warnings.warn(message, DeblurWarning, stacklevel=3)
