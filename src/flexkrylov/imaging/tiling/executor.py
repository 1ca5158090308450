"""Carrying out a plan: each frame is measured, and its tiles are restored, blended and stored."""

from __future__ import annotations

import gc
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any

from ... import notices
from ...backend import arrays, devices
from ...backend.arrays import Array
from ..measurement.survey import Survey
from ..restoration.convergence import Convergence, Progress, unreported
from . import schedules
from .cluster import Cluster
from .job import Job
from .layout import Frame
from .outcome import Outcome, summary
from .plan import Plan, piece_at, plan_for
from .tiles import Box, Index, blend
from .worker import Piece, Planes, Sampled

#: Reads a part of one frame.
Reader = Callable[[Box], Planes]


class ArraySink:
    """A sink that is an array like `like`. A piece that is the whole of it is not copied."""

    def __init__(self, like: Array, dtype: Any) -> None:
        self.takes_any_device = not arrays.is_numpy(like)
        self.array: Array = None
        self._like, self._dtype = like, dtype

    def __setitem__(self, key: Box, values: Array) -> None:
        like, xp = self._like, arrays.namespace(self._like)
        values = arrays.to_like(values, like, self._dtype)
        if self.array is None and tuple(values.shape) == tuple(like.shape):
            self.array = arrays.contiguous(values)
            return
        if self.array is None:
            self.array = xp.empty(like.shape, dtype=self._dtype, device=arrays.device(like))
        self.array = arrays.assign(self.array, key, values)


def run(
    job: Job, sink: Any, progress: Progress = unreported, cluster: Cluster | None = None
) -> Outcome:
    """Write the result to `sink`.

    Running out of memory leads to smaller tiles, or to the CPU. So does a card's other failure.
    """
    most = math.inf
    while True:
        card = _card_memory(job) if cluster is None else cluster.card_memory(job.worker.device)
        plan = plan_for(job, None if card is None else int(min(card, most)))
        try:
            return _Execution(plan, sink, progress, cluster).run()
        except Exception as error:
            if not devices.is_out_of_memory(error):
                job = _without_card(plan, error)
                continue
        gc.collect()
        devices.release_memory()
        on_host, most = plan.card is None, plan.tile_bytes // 2
        notices.warn(
            f"the {'computer' if on_host else 'GPU'} ran out of memory; trying again with less"
        )
        job = replace(plan.job, tile=None, max_memory=int(most) if on_host else job.max_memory)


def _without_card(plan: Plan, error: Exception) -> Job:
    """Return the job for the CPU, if `error` is the card's and the image is not there; or raise."""
    job = plan.job
    if plan.card is None or arrays.is_on_card(job.source) or not devices.is_card_failure(error):
        raise error
    devices.probe_again()
    notices.warn(
        f"the GPU failed ({devices.cause_of(error)}), so the CPU is used; please send us the file "
        "from: flexkrylov devices --report report.json"
    )
    return replace(job, worker=replace(job.worker, device="cpu"))


def _card_memory(job: Job) -> int | None:
    """Return the free memory of the GPU that does the work; None if the host does."""
    like = job.worker.like(job.source)
    return devices.free_memory(like) if arrays.is_cupy(like) else None


class _Execution:
    def __init__(self, plan: Plan, sink: Any, progress: Progress, cluster: Cluster | None) -> None:
        self._plan, self._sink, self._progress, self._cluster = plan, sink, progress, cluster
        self._frames = [frame for frame in plan.job.frames if frame.kernels]
        self._count = len(self._frames) * len(plan.tiling)
        self._measures_on_card = plan.measures_on_card and not cluster
        self._boxes = list(plan.survey_boxes())
        self._surveys: list[Survey] = []
        self._records: list[Convergence] = []

    def run(self) -> Outcome:
        job, tiling = self._plan.job, self._plan.tiling
        waiting: dict[Index, list[Array]] = defaultdict(list)
        with self._schedule() as (results, store):
            for frame, index in ((frame, index) for frame in self._frames for index in tiling):
                result, record = next(results)
                for cell, share in tiling.shares(index, result, job.layout.spatial).items():
                    waiting[cell].append(share)
                del result, share
                store(frame.key(tiling.cell(index)), blend(waiting.pop(index)))
                self._records.append(record)
                self._report(0.0)
        for frame in job.frames:
            for key in () if frame.kernels else (frame.key(tiling.cell(index)) for index in tiling):
                self._sink[key] = job.source[key]
        return Outcome(
            *summary(self._surveys, self._records, job.worker.options),
            len(tiling),
            job.worker.device,
        )

    def _report(self, share: float) -> None:
        self._progress((len(self._records) + share) / self._count)

    def _schedule(self) -> AbstractContextManager[schedules.Schedule]:
        worker, source, sink = self._plan.job.worker, self._plan.job.source, self._sink
        if self._cluster:
            return schedules.on_cluster(worker, self._pieces(), sink, self._cluster)
        # With one tile there is nothing to overlap or to stack.
        if self._plan.card is not None and self._count > 1 and not arrays.is_foreign(source):
            if (count := self._plan.stack_size) > 1:
                return schedules.in_stacks(worker, self._pieces(count), sink, count)
            if not arrays.is_cupy(source):
                return schedules.overlapped(worker, self._pieces(), sink, self._report)
        return schedules.in_turn(worker, self._pieces(), sink, self._report)

    def _pieces(self, count: int = 1) -> Iterator[Piece]:
        """Measure the frames, `count` at a time, and yield their tiles."""
        job, tiling = self._plan.job, self._plan.tiling
        for first in range(0, len(self._frames), count):
            frames = self._frames[first : first + count]
            readers = list(map(self._reader, frames))
            surveys = [job.survey] if job.survey else self._measured(frames, readers)
            self._surveys += surveys
            for frame, read, found in zip(frames, readers, surveys, strict=True):
                for index in tiling:
                    yield piece_at(tiling, index, frame, found, read(tiling.window(index)))

    def _reader(self, frame: Frame) -> Reader:
        """Return what reads a part of `frame`. One that is a single tile goes to a card once."""
        job, tiling = self._plan.job, self._plan.tiling
        if not self._measures_on_card:
            return partial(job.read, frame)
        if len(tiling) > 1:
            return lambda box: job.worker.placed(job.read(frame, box))
        whole = job.worker.placed(job.read(frame, tiling.window(next(iter(tiling)))))
        return lambda box: Planes(*(None if x is None else frame.part(x, box) for x in whole))

    def _measured(self, frames: list[Frame], readers: list[Reader]) -> list[Survey]:
        worker, box, sampled = self._plan.job.worker, self._plan.job.excerpt, []
        for frame, read in zip(frames, readers, strict=True):
            samples = [worker.sample(frame, read(part), some) for part, some in self._boxes]
            excerpt = worker.excerpt(frame, read(box), stays=self._measures_on_card)
            sampled.append(Sampled(frame, samples, excerpt))
        return worker.conclude(box, *sampled)
