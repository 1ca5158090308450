"""Running tiles on Dask distributed."""

from __future__ import annotations

import logging
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, TypeVar

from ...backend.threads import thread_count, thread_limit
from ...checks import import_extra
from .job import Cluster

T = TypeVar("T")

CONNECT_SECONDS = 10
WORKER_WAIT_SECONDS = 60


@contextmanager
def connect(workers: int | None, scheduler: str | None) -> Iterator[tuple[Cluster[Any], int]]:
    """Join `scheduler`, or start `workers` local processes; yield the cluster and its size."""
    distributed = import_extra("distributed", "dask", "running on a cluster")
    with ExitStack() as stack:
        if scheduler is None:
            local = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                memory_limit=0,  # The tiles are planned to fit.
                silence_logs=logging.CRITICAL,
            )
            client = stack.enter_context(distributed.Client(stack.enter_context(local)))
        else:
            try:
                client = stack.enter_context(distributed.Client(scheduler, timeout=CONNECT_SECONDS))
                client.wait_for_workers(1, timeout=WORKER_WAIT_SECONDS)
            except (OSError, ValueError) as error:
                raise ValueError(
                    f"cannot use the scheduler at {scheduler} ({error}); check the address, such "
                    "as tcp://HOST:8786, and that the scheduler and its workers are running"
                ) from error
        threads = None if workers is None else max(1, thread_count() // workers)
        size = max(1, sum(client.nthreads().values()))
        yield partial(_in_order, client, size, threads), size


def _in_order(
    client: Any, size: int, threads: int | None, calls: Iterable[Callable[[], T]]
) -> Iterator[T]:
    """Keep every worker busy, but only a few tiles in flight: the image need not fit in memory."""
    futures: deque[Any] = deque()
    for call in calls:
        # The pixels travel inside the task, so the scheduler can rerun it if a worker dies.
        warnings.filterwarnings("ignore", "Sending large graph")
        futures.append(client.submit(on_worker, call, threads, pure=False))
        if len(futures) > size + size // 2:
            yield futures.popleft().result()
    while futures:
        yield futures.popleft().result()


def on_worker(call: Callable[[], T], threads: int | None) -> T:
    """Run `call`, on one thread by default: Dask runs as many tasks as a worker has threads."""
    with thread_limit(threads or 1):
        return call()
