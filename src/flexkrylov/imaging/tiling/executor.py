"""Carrying out a plan: each frame is measured, and its tiles are restored, blended and stored."""

from __future__ import annotations

import gc
import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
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
from .worker import Piece, Planes


class ArraySink:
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


def run(
    job: Job, sink: Any, progress: Progress = unreported, cluster: Cluster | None = None
) -> Outcome:
    """Write the result to `sink`. Running out of memory leads to smaller tiles, or to the CPU."""
    most = math.inf
    while True:
        card = _card_memory(job) if cluster is None else cluster.card_memory(job.worker.device)
        plan = plan_for(job, None if card is None else int(min(card, most)))
        try:
            return _Execution(plan, sink, progress, cluster).run()
        except Exception as error:
            if not devices.is_out_of_memory(error):
                raise
        gc.collect()
        devices.release_memory()
        on_host, most = plan.card is None, plan.tile_bytes // 2
        notices.warn(
            f"the {'computer' if on_host else 'GPU'} ran out of memory; trying again with less"
        )
        job = replace(plan.job, tile=None, max_memory=int(most) if on_host else job.max_memory)


def _card_memory(job: Job) -> int | None:
    """Return the free memory of the GPU that does the work; None if the host does."""
    like = job.worker.like(job.source)
    return devices.free_memory(like) if arrays.is_cupy(like) else None


class _Execution:
    def __init__(self, plan: Plan, sink: Any, progress: Progress, cluster: Cluster | None) -> None:
        self._plan, self._sink, self._progress, self._cluster = plan, sink, progress, cluster
        self._frames = [frame for frame in plan.job.frames if frame.kernels]
        self._count = len(self._frames) * len(plan.tiling)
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
                return schedules.in_stacks(worker, self._pieces(on_host=True), sink, source, count)
            if not arrays.is_cupy(source):
                return schedules.overlapped(worker, self._pieces(), sink, self._report)
        return schedules.in_turn(worker, self._pieces(), sink, self._report)

    def _pieces(self, *, on_host: bool = False) -> Iterator[Piece]:
        """Measure each frame, and yield its tiles."""
        job, tiling, worker = self._plan.job, self._plan.tiling, self._plan.job.worker

        def read(frame: Frame, box: Box) -> Planes:
            planes = job.read(frame, box)
            return Planes(*(arrays.to_host(x) if on_host and x is not None else x for x in planes))

        for frame in self._frames:
            if (found := job.survey) is None:
                boxes = self._plan.survey_boxes()
                samples = [worker.sample(frame, read(frame, box), some) for box, some in boxes]
                excerpt = worker.excerpt(frame, read(frame, job.excerpt))
                found = worker.conclude(frame, job.excerpt, samples, excerpt)
            self._surveys.append(found)
            for index in tiling:
                yield piece_at(tiling, index, frame, found, read(frame, tiling.window(index)))
