"""Writing so that a file's final name never shows half a result."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .picture import FileError

ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")


def is_zarr(path: Path) -> bool:
    """Say whether `path` is the folder of a Zarr array or group."""
    return any((path / marker).is_file() for marker in ZARR_MARKERS)


def check_target(path: Path, *, force: bool, keep: tuple[Path, ...] = ()) -> None:
    """Refuse an output that cannot be written, or would harm another file or one in `keep`."""
    if not path.parent.is_dir():
        raise FileError(path, f"there is no folder {path.parent}; create it, or choose another")
    for other in filter(Path.exists, keep):
        ours, theirs = path.resolve(), other.resolve()
        if (
            ours in theirs.parents
            or theirs in ours.parents
            or (path.exists() and path.samefile(other))
        ):
            raise FileError(path, f"writing it would change the input {other}; choose another name")
    if path.is_dir() and not is_zarr(path):
        raise FileError(path, "is a folder; choose another name")
    if os.path.lexists(path) and not force:
        raise FileError(path, "already exists; pass --force to replace it, or choose another name")
    if not os.access(path.parent, os.W_OK):
        raise FileError(path, f"the folder {path.parent} is not writable; choose another")


@contextmanager
def replacing(path: Path, *, force: bool) -> Iterator[Path]:
    """Yield a temporary path, which becomes `path` if the block ends well and vanishes if not."""
    # In a folder of its own, so that the file has its real name. Not one of `tempfile`: on
    # Windows what is made in those stays unreadable to others.
    folder = path.parent / f".flexkrylov-{os.urandom(6).hex()}.part"
    try:
        folder.mkdir()
        draft = folder / path.name
        yield draft
        for file in draft.rglob("*") if draft.is_dir() else [draft]:
            if file.is_file():
                with file.open("r+b") as handle:  # A full disk may show only now.
                    os.fsync(handle.fileno())
        try:
            check_target(path, force=force)
            if path.exists() and (path.is_dir() or draft.is_dir()):
                _swap(draft, path, folder / f"previous-{path.name}")
            else:
                draft.replace(path)
        except (OSError, FileError) as error:  # On Windows, a file that is open elsewhere.
            kept = draft.rename(path.with_name(f"{folder.stem[1:]}-{path.name}"))
            cause = getattr(error, "strerror", None) or "something else now has that name"
            raise FileError(
                path, f"cannot be replaced ({cause}); the result is in {kept}: rename that"
            ) from error
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _swap(draft: Path, path: Path, aside: Path) -> None:
    """Replace `path` where one rename cannot, because one of the two is a folder."""
    try:
        path.rename(aside)
        draft.rename(path)
    finally:
        if not path.exists():
            aside.rename(path)
