"""Messages, warnings and the progress bar, all on standard error."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..checks import MissingExtraError

FAILED, BAD_INPUT = 1, 2


def say(message: str) -> None:
    """Print a line, above the progress bar if there is one."""
    if "tqdm" in sys.modules:
        sys.modules["tqdm"].tqdm.write(message, file=sys.stderr)
    else:
        print(message, file=sys.stderr)


def report_error(error: Exception, subject: object = "") -> int:
    """Print `error` on one line that names `subject`; return the exit code that it calls for."""
    if os.environ.get("FLEXKRYLOV_DEBUG"):
        raise error
    code, message = FAILED, " ".join(str(error).split())
    if isinstance(error, ValueError | TypeError | MissingExtraError):
        code = BAD_INPUT
    elif isinstance(error, MemoryError):
        message = "out of memory; close other programs, or pass a lower --max-memory"
    elif isinstance(error, OSError):
        message = (
            f"{error.strerror or message}; no output was written: make room, or write elsewhere"
        )
    else:
        message = f"{type(error).__name__}: {message}; set FLEXKRYLOV_DEBUG=1 to see where"
    named = str(subject) in message or type(error).__name__ == "FileError"
    say(f"error: {message}" if named else f"error: {subject}: {message}")
    return code


@contextmanager
def warnings_as_lines() -> Iterator[None]:
    """Show each warning as one plain line."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
        yield


@contextmanager
def progress_bar() -> Iterator[Callable[[float], object]]:
    """Yield a function to call with the share of the work that is done."""
    if not sys.stderr.isatty():
        yield float
        return
    from tqdm import tqdm

    layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=1.0, bar_format=layout, leave=False, miniters=0) as bar:
        yield lambda share: bar.update(min(share, 1.0) - bar.n)
