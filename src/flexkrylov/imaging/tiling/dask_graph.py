"""A job as a Dask graph, for images that are Dask arrays."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...backend.arrays import Array
from ...backend.threads import thread_count
from ..measurement.survey import Survey
from ..restoration.history import History
from .cluster import on_worker
from .job import Job, summary
from .layout import Frame
from .tiles import Box, Index, Tiling, blend, extent, within
from .worker import Worker, precision


def graph(job: Job) -> tuple[Array, Any]:
    """Return the result as a Dask array, and its noise and history as one delayed value."""
    import dask.array as da
    from dask.delayed import delayed
    from dask.graph_manipulation import bind

    def read(job: Job, frame: Frame, box: Box) -> list[Any]:
        pieces = job.read(frame, box)
        return [
            p if p is None else da.asarray(p).rechunk(-1).to_delayed(False).item() for p in pieces
        ]

    tiling, worker = job.tiling(job.source._meta, 1 / thread_count()), job.worker
    meta = job.source._meta.astype(precision(worker.dtype))
    surveys = []
    for frame in job.frames:
        pieces = job.survey_pieces(tiling)
        samples = [
            delayed(partial(worker.sample, frame, boxes=p))(*read(job, frame, box))
            for box, p in pieces
        ]
        excerpt = delayed(partial(worker.excerpt, frame))(*read(job, frame, job.excerpt))
        surveys.append(delayed(partial(worker.conclude, frame))(samples, excerpt))
    # Read again after the surveys, or Dask would hold the whole image until they are done.
    job = replace(job, source=bind(job.source, surveys))

    blocks, histories = {}, []
    for frame, found in zip(job.frames, surveys, strict=True):
        tiles = {}
        for index in tiling:
            restore = partial(_restore, worker, frame, tiling, index)
            tiles[index], history = delayed(restore, nout=2)(
                found, *read(job, frame, tiling.window(index))
            )
            histories.append(history)
            cell = delayed(_blend)([tiles[tile][index] for tile in tiling.contributors(index)])
            key = frame.key(tiling.cell(index))
            blocks[tuple(part.start for part in key)] = da.from_delayed(
                cell, extent(key), meta=meta
            )
    nested = np.empty([len(set(starts)) for starts in zip(*blocks, strict=True)], object)
    for place, corner in zip(np.ndindex(nested.shape), sorted(blocks), strict=True):
        nested[place] = blocks[corner]
    return da.block(nested.tolist()), delayed(summary)(surveys, histories)


def _restore(
    worker: Worker,
    frame: Frame,
    tiling: Tiling,
    index: Index,
    found: Survey,
    piece: Array,
    mask: Array,
) -> tuple[dict[Index, Array], History]:
    threads = thread_count() if len(tiling) == 1 else 1
    result, history = on_worker(
        partial(
            worker.restore,
            frame,
            found,
            piece,
            mask,
            within(tiling.cell(index), tiling.window(index)),
        ),
        threads,
    )
    return tiling.shares(index, result, frame.layout.spatial), history


def _blend(shares: list[Array]) -> Array:
    return blend([*shares[:-1], shares[-1].copy()])  # A task must not change its inputs.
