"""The user's limit on the memory, for work that cannot be cut into tiles: decoding and encoding."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from ..backend import devices
from ..errors import FileError

_limit: ContextVar[int | None] = ContextVar("memory_limit", default=None)


@contextmanager
def limited(most: int | None) -> Iterator[None]:
    """Hold the process to `most` bytes in this block."""
    token = _limit.set(most)
    try:
        yield
    finally:
        _limit.reset(token)


def require(path: Path, size: float, doing: str, remedy: str) -> None:
    """Refuse the file if `size` more bytes, which `doing` it takes, would break the limit."""
    if (most := _limit.get()) and size and (over := devices.resident_memory() + size - most) > 0:
        raise FileError(
            path,
            f"{doing} it takes about {size / 1e6:.0f} MB of memory; raise --max-memory by "
            f"{math.ceil(over / 1e6)} MB or more, or {remedy}",
        )
