"""Messages, warnings and the progress bar, all on standard error."""

from __future__ import annotations

import contextlib
import errno
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .. import notices
from ..errors import FileError, InputError, MissingExtraError

FAILED, BAD_INPUT = 1, 2
_ROOM, _ELSEWHERE = "make room, or write elsewhere", "write to a folder that you may change"
_RENAME = "choose a shorter or plainer name"
#: The remedy for each of the system's errors that has one.
REMEDIES = {
    "ENOSPC": _ROOM,
    "EDQUOT": _ROOM,
    "EFBIG": _ROOM,
    "EACCES": _ELSEWHERE,
    "EPERM": _ELSEWHERE,
    "EROFS": _ELSEWHERE,
    "ENAMETOOLONG": _RENAME,
    "EINVAL": _RENAME,
    "EILSEQ": _RENAME,
    "EIO": "check the disk or the network share",
    "EMFILE": "raise the limit on open files",
}
_WHERE = "set FLEXKRYLOV_DEBUG=1 to see where"
#: What a terminal obeys: control characters, line breaks, and changes of the writing's direction.
_CONTROLS = r"[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]"


def say(message: str) -> None:
    """Print a line, above the progress bar if there is one. A file's name in it stays text."""
    message = re.sub(_CONTROLS, lambda match: ascii(match[0])[1:-1], message)
    with contextlib.suppress(OSError):  # The terminal has gone; the batch can still go on.
        if hasattr(sys.modules.get("tqdm"), "tqdm"):
            sys.modules["tqdm"].tqdm.write(message, file=sys.stderr)
        else:
            sys.stderr.write(f"{message}\n")


def report_error(error: Exception, subject: object = "") -> int:
    """Print `error` on one line that names `subject`; return the exit code that it calls for."""
    if os.environ.get("FLEXKRYLOV_DEBUG"):
        raise error
    bad_input = isinstance(error, InputError | MissingExtraError)
    message = str(error) if bad_input else " ".join(str(error).split())
    if isinstance(error, MemoryError):
        message = "out of memory; close other programs, or pass a lower --max-memory"
    elif isinstance(error, OSError) and error.filename:
        remedy = REMEDIES.get(errno.errorcode.get(error.errno or 0, ""), "write elsewhere")
        subject, message = error.filename, f"{error.strerror}; {remedy}"
    elif isinstance(error, OSError | Warning):
        message = f"{message}; {_WHERE}"
    elif not bad_input:
        message = f"a fault in flexkrylov ({type(error).__name__}: {message}); {_WHERE}"
    if str(subject) and not isinstance(error, FileError):
        message = f"{subject}: {message.removeprefix(f'{subject}: ')}"
    say("; ".join([f"error: {message}", *getattr(error, "__notes__", ())]))
    return BAD_INPUT if bad_input else FAILED


def mention_compiling() -> None:
    """Before the first run on a GPU with these versions, say why it will be slow."""
    from .. import __version__
    from ..backend import cache

    if cache.load(key := f"cuda-{__version__}-{sys.modules['cupy'].__version__}") is None:
        say("compiling the GPU's kernels, which takes some seconds; later runs start at once")
        cache.store(key, b"")


@contextmanager
def warnings_as_lines() -> Iterator[None]:
    """Show each warning, a library's too, as one plain line that names the file in hand."""
    with warnings.catch_warnings():
        warnings.filterwarnings("always", category=UserWarning, append=True)
        warnings.showwarning = lambda text, *_, **__: say(f"warning: {notices.recorded(str(text))}")
        yield


@contextmanager
def progress_bar() -> Iterator[Callable[[float], object]]:
    """Yield a function to call with the share of the work that is done."""
    if not sys.stderr.isatty():
        yield lambda share: None
        return
    from tqdm import tqdm

    layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=1.0, bar_format=layout, leave=False, miniters=0) as bar:
        yield lambda share: bar.update(min(share, 1.0) - bar.n)
