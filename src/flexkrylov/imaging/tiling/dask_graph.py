"""A job as a Dask graph, for images that are Dask arrays.

The graph is one plain dictionary, so the time to build it is in proportion to its tasks.
"""

from __future__ import annotations

import bisect
import itertools
import operator
import uuid
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...backend import arrays, devices
from ...backend.arrays import Array
from ...backend.gpu import cards
from ...backend.threads import thread_count, thread_limit
from ..measurement.survey import Survey
from ..restoration.convergence import Convergence, Progress
from .dask_progress import Meter
from .executor import ArraySink, run
from .job import Job
from .layout import Frame, Layout
from .outcome import summary
from .plan import Plan, piece_at, plan_for
from .tiles import Box, Index, Tiling, blend, extent, within
from .worker import Piece, Planes, Sampled, Worker, precision

Key = tuple[Any, ...]


class _Tasks:
    """Collects tasks under one name."""

    def __init__(self) -> None:
        self.name, self.tasks = f"deblur-{uuid.uuid4().hex}", dict[Key, Any]()

    def add(self, kind: str, function: Callable[..., Any], *inputs: Any) -> Key:
        key = (f"{kind}-{self.name}", len(self.tasks))
        self.tasks[key] = (function, *inputs)
        return key

    def planes_reader(self, *planes: Any) -> Callable[[Box], Key]:
        """Return the function that adds the tasks which read a box as `Planes`."""
        readers = [self._reader(x) for x in planes]
        return lambda box: self.add("planes", Planes, *(read(box) for read in readers))

    def _reader(self, array: Any) -> Callable[[Box], Key | None]:
        """Return the function that adds the task which reads a box of a Dask `array`."""
        if array is None:
            return lambda box: None
        edges = [[0, *itertools.accumulate(sizes)] for sizes in array.chunks]

        def read(box: Box) -> Key:
            spans = (
                range(bisect.bisect_right(e, part.start) - 1, bisect.bisect_left(e, part.stop))
                for e, part in zip(edges, box, strict=True)
            )
            chunks = list(itertools.product(*spans))
            corners = [[e[i] for e, i in zip(edges, chunk, strict=True)] for chunk in chunks]
            return self.add(
                "read", partial(_assembled, box, corners), [(array.name, *c) for c in chunks]
            )

        return read


def graph(job: Job, progress: Progress | None = None) -> tuple[Array, Any]:
    """Return the result as a Dask array, and its noise and history as one delayed value."""
    import dask.array as da
    from dask.delayed import Delayed
    from dask.graph_manipulation import bind
    from dask.highlevelgraph import HighLevelGraph

    meta, device = job.source._meta, job.worker.device
    card = cards.least_memory("cuda" if device is None and arrays.is_cupy(meta) else device)[0]
    plan = plan_for(job, card, 1 / thread_count())
    job, tiling = plan.job, plan.tiling
    beside = [None if x is None else da.asarray(x) for x in (job.mask, job.errors)]
    inputs, first, second = [x for x in (job.source, *beside) if x is not None], _Tasks(), _Tasks()
    surveys = _surveys(plan, first, first.planes_reader(job.source, *beside))
    last = first.add("surveys", len, surveys)
    done = Delayed(
        last, HighLevelGraph.from_collections(first.name, first.tasks, inputs), layer=first.name
    )
    # A frame in tiles is read again after the surveys, or Dask would hold all of it until then.
    source = bind(job.source, done) if len(tiling) > 1 else job.source
    read = second.planes_reader(source, *beside)
    threads = thread_count() if len(tiling) * len(job.frames) == 1 else 1
    cells, records = {}, []
    meter = progress and Meter(len(tiling) * len(job.frames), progress)
    for frame, found in zip(job.frames, surveys, strict=True):
        tiles = {}
        for index in tiling:
            planes = read(frame.key(tiling.window(index)))
            piece = second.add("piece", partial(piece_at, tiling, index, frame), found, planes)
            restore = partial(_restore, job.worker, tiling, index, threads)
            tiles[index] = second.add("restore", restore, piece)
            if meter:
                tiles[index] = second.add("count", meter.tick, tiles[index])
            records.append(second.add("convergence", operator.itemgetter(1), tiles[index]))
            corner = tuple(part.start for part in frame.key(tiling.cell(index)))
            cells[corner] = (partial(_blend, index), [tiles[t] for t in tiling.contributors(index)])
    starts = [sorted(set(axis)) for axis in zip(*cells, strict=True)]
    for corner, task in cells.items():
        second.tasks[second.name, *map(bisect.bisect_left, starts, corner)] = task
    summed = second.add("summary", partial(summary, options=job.worker.options), surveys, records)
    whole = HighLevelGraph.from_collections(second.name, second.tasks, [*inputs, source, done])
    chunks = tuple(
        tuple(np.diff([*axis, n]).tolist()) for axis, n in zip(starts, source.shape, strict=True)
    )
    result = da.Array(whole, second.name, chunks, meta=meta.astype(precision(job.worker.dtype)))
    return result, Delayed(summed, whole, layer=second.name)


def _surveys(plan: Plan, tasks: _Tasks, read: Callable[[Box], Key]) -> list[Key]:
    """Add the tasks that measure each frame."""
    job, pieces, worker, surveys = plan.job, list(plan.survey_boxes()), plan.job.worker, []

    def on(box: Box, function: Callable[..., Any], frame: Frame) -> Key:
        return tasks.add("sample", function, read(frame.key(box)))

    for frame in job.frames:
        samples = [on(box, partial(worker.sample, frame, at=p), frame) for box, p in pieces]
        excerpt = on(job.excerpt, partial(worker.excerpt, frame), frame)
        surveys.append(
            tasks.add("survey", partial(_survey, job.excerpt, worker, frame), samples, excerpt)
        )
    return surveys


def _survey(box: Box, worker: Worker, frame: Frame, *measured: Any) -> Survey:
    return worker.conclude(box, Sampled(frame, *measured))[0]


def _assembled(box: Box, corners: list[list[int]], chunks: list[Array]) -> Array:
    with devices.current(chunks[0]):
        piece = arrays.namespace(chunks[0]).empty(extent(box), dtype=chunks[0].dtype)
        for corner, chunk in zip(corners, chunks, strict=True):
            whole = tuple(slice(c, c + n) for c, n in zip(corner, chunk.shape, strict=True))
            shared = tuple(
                slice(max(a.start, b.start), min(a.stop, b.stop))
                for a, b in zip(box, whole, strict=True)
            )
            piece[within(shared, box)] = chunk[within(shared, whole)]
    return piece


def _restore(
    worker: Worker, tiling: Tiling, index: Index, threads: int, piece: Piece
) -> tuple[dict[Index, Array], Convergence]:
    (pixels, mask, errors), layout = piece.planes, piece.frame.layout
    # Pixels that are on a card stay there, but they too wait for their turn.
    device = "cuda" if arrays.is_cupy(pixels) and worker.device is None else worker.device
    with thread_limit(threads), cards.one_to_itself(device, pixels), devices.current(pixels):
        try:
            result, record = worker.restore(piece)
        except Exception as error:
            if not devices.is_out_of_memory(error):
                raise
            result = None
        if result is None:  # A job of its own cuts the tile smaller, for the memory that there is.
            devices.release_memory()
            part = Layout(pixels.shape, layout.spatial, layout.channel)
            job = Job(
                pixels, part, piece.frame.kernels, worker, mask, survey=piece.found, errors=errors
            )
            record = run(job, sink := ArraySink(pixels, precision(worker.dtype))).convergence
            result = sink.array
        return tiling.shares(index, result, layout.spatial), record


def _blend(cell: Index, tiles: list[tuple[dict[Index, Array], Convergence]]) -> Array:
    *others, own = (shares[cell] for shares, _ in tiles)
    with devices.current(own):
        return blend([*others, own.copy()])  # A task must not change its inputs.
