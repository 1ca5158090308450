"""The errors that mean bad input. Any other error is a fault of the machine, or of this package."""

from __future__ import annotations

from pathlib import Path
from typing import Any


class InputError(Exception):
    """An argument or a file cannot be used. Each is also a `ValueError` or a `TypeError`."""


class InputValueError(InputError, ValueError):
    """An argument has a value that cannot be used."""


class InputTypeError(InputError, TypeError):
    """An argument is of a kind that cannot be used."""


class MissingExtraError(ImportError):
    """An optional dependency is needed but not installed."""


class FileError(InputValueError):
    """A file cannot be read or written as asked."""

    def __init__(self, path: Path, problem: str) -> None:
        super().__init__(f"{path}: {problem}")
        self.path, self.problem = path, problem

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.path, self.problem)
