"""Machine code and verdicts in the user's cache. If that fails, they are simply made anew."""

from __future__ import annotations

import contextlib
import hashlib
import os
import stat
import sys
import tempfile
from pathlib import Path

DIGEST_BYTES = 32


def folder() -> Path | None:
    """Return where kernels are kept: `FLEXKRYLOV_CACHE`, which may be empty, or the usual place."""
    if (chosen := os.environ.get("FLEXKRYLOV_CACHE")) is not None:
        return Path(chosen) if chosen else None
    usual = {"win32": "~/AppData/Local", "darwin": "~/Library/Caches"}.get(sys.platform, "~/.cache")
    named = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    root = Path(named or os.path.expanduser(usual))  # noqa: PTH111  `Path` raises with no home.
    return root / "flexkrylov" if root.is_absolute() else None


def _digest(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()


def _without_waiting(path: str, flags: int) -> int:
    """Open a file. A named pipe would otherwise wait for a writer."""
    return os.open(path, flags | getattr(os, "O_NONBLOCK", 0))


def _is_ours(status: os.stat_result) -> bool:
    """Say whether this is a plain file that no other user can have written: it is executed."""
    shared = os.name == "posix" and (status.st_uid not in (0, os.getuid()) or status.st_mode & 0o22)
    return stat.S_ISREG(status.st_mode) and not shared


def load(key: str) -> bytes | None:
    """Return the code that was stored under `key`, if it is whole and nobody else's."""
    if (place := folder()) is None:
        return None
    try:
        with open(place / key, "rb", opener=_without_waiting) as file:
            if not _is_ours(os.fstat(file.fileno())):
                return None
            content = file.read()
    except OSError:
        return None
    code = content[DIGEST_BYTES:]
    return code if content[:DIGEST_BYTES] == _digest(key, code) else None


def store(key: str, code: bytes) -> None:
    """Keep `code`. It appears under its name only once it is complete."""
    if (place := folder()) is None:
        return
    with contextlib.suppress(OSError):
        place.mkdir(0o700, parents=True, exist_ok=True)
        handle, name = tempfile.mkstemp(".part", dir=place)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_digest(key, code) + code)
            Path(name).replace(place / key)
        finally:
            Path(name).unlink(missing_ok=True)


def discard(key: str) -> None:
    """Remove what was stored under `key`."""
    if (place := folder()) is not None:
        with contextlib.suppress(OSError):
            (place / key).unlink()
