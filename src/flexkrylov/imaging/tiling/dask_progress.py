"""The progress of a Dask graph, told to a function in the process that built it."""

from __future__ import annotations

import contextlib
import sys
import threading
import uuid
import weakref
from typing import Any

from ..restoration.convergence import Progress

_meters: weakref.WeakValueDictionary[str, Meter] = weakref.WeakValueDictionary()


class Meter:
    """Counts the tiles that are done. A copy in a worker's process sends word to the client."""

    def __init__(self, count: int, progress: Progress | None, topic: str = "") -> None:
        self._count, self._progress, self._done = count, progress, 0
        self._topic, self._lock = topic or f"deblur-{uuid.uuid4().hex}", threading.Lock()
        if progress is not None:
            _meters[self._topic] = self
            if distributed := sys.modules.get("distributed"):
                with contextlib.suppress(ValueError):  # There is no client.
                    distributed.get_client().subscribe_topic(self._topic, lambda _: self.tick())

    def tick(self, result: Any = None) -> Any:
        """Count a tile, and pass its `result` on."""
        if self._progress is not None:
            with self._lock:
                self._done = self._done % self._count + 1  # The graph may be computed again.
                self._progress(self._done / self._count)
        elif distributed := sys.modules.get("distributed"):
            with contextlib.suppress(ValueError):
                distributed.get_worker().log_event(self._topic, None)
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        return _found, (self._topic,)


def _found(topic: str) -> Meter:
    return _meters.get(topic) or Meter(1, None, topic)
