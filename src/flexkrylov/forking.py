"""Making a fork safe while other threads use this package.

A child has only the thread that forked it. A lock that another thread held stays held there for
ever, and a module that it was importing stays half made. So a fork waits until there is neither.
"""

from __future__ import annotations

import _imp
import importlib
import logging  # noqa: F401  Imports take its lock, so its own hook must be registered before ours.
import os
import threading
import time
from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")

#: An import that takes longer than this is waiting for the thread that wants to fork.
MAX_WAIT_SECONDS = 20.0

#: The package's one lock. It is held while shared state changes: the compiler's, for example.
exclusive = threading.RLock()


class cached_property(Generic[T]):
    """`functools.cached_property` without the lock that Python 3.11 shares among all instances."""

    def __init__(self, function: Callable[[Any], T]) -> None:
        self._function, self.__doc__ = function, function.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self._function.__name__] = self._function(instance)
        return value


def _others_are_importing() -> bool:
    references = getattr(getattr(importlib, "_bootstrap", None), "_module_locks", {})
    owners = {getattr(reference(), "owner", None) for reference in list(references.values())}
    return bool(owners - {None, threading.get_ident()})


def _before_fork() -> None:
    deadline = time.monotonic() + MAX_WAIT_SECONDS
    while True:
        exclusive.acquire()
        _imp.acquire_lock()  # No import can begin now.
        if not _others_are_importing() or time.monotonic() > deadline:
            return
        _after_fork()
        time.sleep(0.005)


def _after_fork() -> None:
    _imp.release_lock()
    exclusive.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork
    )
