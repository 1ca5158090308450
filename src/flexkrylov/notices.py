"""Warnings. While a file is worked on, each names that file and is recorded with its outcome."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from .forking import exclusive


class DeblurWarning(UserWarning):
    """Something about the image or the PSF that its owner should know."""


@dataclass
class _Record:
    name: str
    messages: list[str] = field(default_factory=list)


_record: ContextVar[_Record | None] = ContextVar("notices", default=None)


@contextmanager
def about(name: str) -> Iterator[list[str]]:
    """Yield a list that gains the warnings of this block, each with `name` in front."""
    token = _record.set(record := _Record(name))
    try:
        yield record.messages
    finally:
        _record.reset(token)


def recorded(message: str) -> str:
    """Return `message` with the name of the file in hand, and add it to that file's record."""
    if (record := _record.get()) is None:
        return message
    if record.name and not message.startswith(f"{record.name}: "):
        message = f"{record.name}: {message}"
    if message not in record.messages:
        record.messages.append(message)
    return message


def warn(message: str, category: type[Warning] = DeblurWarning) -> None:
    """Warn the user."""
    with exclusive:  # Or another thread's `silenced` would swallow it.
        warnings.warn(recorded(message), category, stacklevel=2)


@contextmanager
def silenced() -> Iterator[None]:
    """Ignore a library's warnings in this block. Python's filters are shared by all threads."""
    with exclusive, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
