"""Running tiles on Dask distributed."""

from __future__ import annotations

import logging
import math
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import numpy as np

from ...backend import devices, interrupts
from ...backend.gpu import cards
from ...backend.threads import thread_count, thread_limit
from ...checks import import_extra
from ...errors import InputValueError

T = TypeVar("T")

CONNECT_SECONDS = 10
WORKER_WAIT_SECONDS = 60
#: What a worker process takes before it has any work.
WORKER_BYTES = 260_000_000


@contextmanager
def connect(workers: int | None, scheduler: str | None) -> Iterator[Cluster]:
    """Join `scheduler`, or start `workers` local processes."""
    distributed = import_extra("distributed", "dask", "running on a cluster")
    if workers and workers * WORKER_BYTES > (free := devices.free_memory(np.empty(0))):
        raise InputValueError(
            f"{workers} workers (--workers) take {workers * WORKER_BYTES / 1e9:.1f} GB before any "
            f"work, and {free / 1e9:.1f} GB are free; "
            f"pass {max(free // WORKER_BYTES // 2, 1)} or fewer"
        )
    with ExitStack() as stack:
        if scheduler is None:
            with interrupts.deferred(), interrupts.hidden_from_children():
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
                raise InputValueError(
                    f"cannot use the scheduler at {scheduler} ({error}); check the address, such "
                    "as tcp://HOST:8786, and that the scheduler and its workers are running"
                ) from error
        threads = None if workers is None else max(1, thread_count() // workers)
        yield Cluster(client, threads, local=scheduler is None)


class Cluster:
    """Runs calls on the workers of a Dask client."""

    def __init__(self, client: Any, threads: int | None, *, local: bool) -> None:
        self._client, self._threads, self.local = client, threads, local
        self.size = max(1, sum(client.nthreads().values()))

    def card_memory(self, device: str | None) -> int | None:
        """Return the GPU memory that each worker can count on; None if none of them has a GPU."""
        if device in (None, "cpu"):
            return None
        addresses, amounts = sorted(self._client.nthreads()), []
        hosts = [address.rpartition(":")[0] for address in addresses]
        for n, (address, host) in enumerate(zip(addresses, hosts, strict=True)):
            place = hosts[:n].count(host)
            try:
                answers = self._client.run(cards.least_memory, device, place, workers=[address])
            except (OSError, KeyError):  # It has died, and the others will do its work.
                continue
            free, count = answers.get(address, (None, 0))
            if free is not None:
                amounts.append(free // math.ceil(hosts.count(host) / count))
        return min(amounts, default=None)

    def map(self, calls: Iterable[Callable[[], T]]) -> Iterator[T]:
        """Yield the results in order, with only a few tiles in flight: the image may be huge."""
        futures: deque[Any] = deque()
        for call in calls:
            # The pixels travel inside the task, so the scheduler can rerun it if a worker dies.
            warnings.filterwarnings("ignore", "Sending large graph")
            futures.append(self._client.submit(on_worker, call, self._threads, pure=False))
            if len(futures) > self.size + self.size // 2:
                yield futures.popleft().result()
        while futures:
            yield futures.popleft().result()


def on_worker(call: Callable[[], T], threads: int | None) -> T:
    """Run `call`, on one thread by default: Dask runs as many tasks as a worker has threads."""
    with thread_limit(threads or 1):
        return call()


def on_a_card(call: Callable[[], T], device: str | None) -> T:
    """Run `call` with a GPU to itself, if `device` is one."""
    with cards.one_to_itself(device):
        return call()
