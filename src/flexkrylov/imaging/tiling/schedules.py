"""The ways to work through a job's tiles: in turn, on a cluster, or on a card that is kept busy."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

from ...backend import arrays
from ...backend.arrays import Array
from ..restoration.convergence import Convergence, Progress
from .cluster import Cluster, on_a_card
from .tiles import Box
from .worker import Piece, Worker

#: The results of the pieces in their order, and the function that stores a finished cell.
Schedule = tuple[Iterator[tuple[Array, Convergence]], Callable[[Box, Array], None]]


def _takes_any_device(sink: Any) -> bool:
    return bool(getattr(sink, "takes_any_device", False))


def _store(sink: Any, key: Box, cell: Array, download: Any = arrays.to_host) -> None:
    """Store a cell that may be on a card."""
    sink[key] = download(cell) if arrays.is_cupy(cell) and not _takes_any_device(sink) else cell


@contextmanager
def in_turn(
    worker: Worker, pieces: Iterator[Piece], sink: Any, progress: Progress
) -> Iterator[Schedule]:
    """Read, restore and write one tile after the other."""
    restore = partial(worker.restore, progress=progress, stays=_takes_any_device(sink))
    yield map(restore, pieces), partial(_store, sink)


@contextmanager
def on_cluster(
    worker: Worker, pieces: Iterator[Piece], sink: Any, cluster: Cluster
) -> Iterator[Schedule]:
    """Restore the tiles on the workers of `cluster`."""
    calls = (partial(on_a_card, partial(worker.restore, p), worker.device) for p in pieces)
    yield cluster.map(calls), sink.__setitem__


@contextmanager
def overlapped(
    worker: Worker, pieces: Iterator[Piece], sink: Any, progress: Progress
) -> Iterator[Schedule]:
    """While a card restores a tile, read, upload and measure the next, and write the last."""
    from ...backend.gpu import transfers

    restore = partial(worker.restore, progress=progress, stays=True)
    pieces = (piece._replace(planes=worker.placed(piece.planes)) for piece in pieces)
    store = partial(_store, sink, download=transfers.download)
    with transfers.behind() as start, closing(transfers.ahead(pieces)) as coming:
        yield map(restore, coming), lambda *what: start(partial(store, *what))


@contextmanager
def in_stacks(worker: Worker, pieces: Iterator[Piece], sink: Any, count: int) -> Iterator[Schedule]:
    """Restore small frames on a card, `count` at a time, while the next ones are measured."""
    from ...backend.gpu import transfers

    batches = iter(lambda: list(itertools.islice(pieces, count)), [])
    with closing(transfers.ahead(batches)) as coming:
        yield (x for batch in coming for x in worker.restore_together(batch)), partial(_store, sink)
