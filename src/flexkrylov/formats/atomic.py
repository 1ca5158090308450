"""Writing so that a file's final name never shows half a result."""

from __future__ import annotations

import contextlib
import errno
import io
import os
import re
import shutil
import stat
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ..backend import interrupts
from ..errors import FileError

ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")
#: How NumPy and astropy tell of a full disk, with no error number.
SHORT_WRITE = r"requested and \d+ written|Not enough space"


def is_zarr(path: Path) -> bool:
    """Say whether `path` is the folder of a Zarr array or group."""
    return any(os.path.isfile(path / marker) for marker in ZARR_MARKERS)


class Inputs:
    """Files that no output may replace, lie in or contain. A look-up takes constant time."""

    def __init__(self, paths: Iterable[Path] = ()) -> None:
        self._themselves: dict[object, Path] = {}
        self._folders: dict[object, Path] = {}
        for path in paths:
            if (identity := _identity(path)) is not None:
                self._themselves[identity] = path
                self._folders |= dict.fromkeys(_real(path).parents, path)

    def harmed_by(self, path: Path) -> Path | None:
        """Return an input that writing `path` would change."""
        real = _real(path)
        holders = (self._themselves.get(_identity(x)) for x in (real, *real.parents))
        return next(filter(None, holders), self._folders.get(real))


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))  # `Path.resolve` raises an error on a loop of links.


def _identity(path: Path) -> object:
    """Return what all the names of one file share, or None if there is no such file."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return (status.st_dev, status.st_ino) if status.st_ino else _real(path)


def ignores_case(folder: Path) -> bool:
    """Say whether a.png and A.png are one file in `folder`, as on Windows and macOS."""
    with (
        interrupts.deferred(),
        tempfile.TemporaryDirectory(".part", ".flexkrylov-", folder) as name,
    ):
        return os.path.exists(folder / Path(name).name.upper())


def check_target(path: Path, *, force: bool, keep: Inputs | None = None) -> None:
    """Refuse an output that cannot be written, or would harm another file or one in `keep`."""
    try:
        path.stat()
    except (FileNotFoundError, NotADirectoryError):
        pass
    except OSError as error:  # A loop of links, or a name that the system does not allow.
        raise FileError(path, f"cannot be a file ({error.strerror}); choose another name") from None
    if not path.parent.is_dir():
        raise FileError(path, f"there is no folder {path.parent}; create it, or choose another")
    if keep and (other := keep.harmed_by(path)):
        raise FileError(path, f"writing it would change the input {other}; choose another name")
    if path.is_dir() and not is_zarr(path):
        raise FileError(path, "is a folder; choose another name")
    if os.path.lexists(path) and not force:
        raise FileError(
            path,
            "already exists; pass --force to replace it or --skip-existing to leave it, or "
            "choose another name",
        )
    if not os.access(path.parent, os.W_OK):
        raise FileError(path, f"the folder {path.parent} is not writable; choose another")


@contextmanager
def checked_writes(path: Path) -> Iterator[io.BytesIO]:
    """Yield a buffer that is then written to `path`.

    Given a real file, Pillow writes to its descriptor and takes a short write for a whole one.
    """
    yield (buffer := io.BytesIO())
    path.write_bytes(buffer.getvalue())


@contextmanager
def replacing(path: Path, *, force: bool, discard: bool = False) -> Iterator[Path]:
    """Yield a temporary path, which becomes `path` if the block ends well and vanishes if not.

    With `discard` it vanishes either way.
    """
    # In a folder of its own, so that the file has its real name. On Windows, what is made in a
    # private folder stays unreadable to others.
    folder = path.parent / f".flexkrylov-{os.urandom(6).hex()}.part"
    draft = folder / path.name
    try:
        folder.mkdir(0o700 if os.name == "posix" else 0o777)
        yield draft
        if discard:
            return
        for file in draft.rglob("*") if draft.is_dir() else [draft]:
            if file.is_file():
                with file.open("r+b") as handle:  # A full disk may show only now.
                    os.fsync(handle.fileno())
        with interrupts.deferred():
            _put_in_place(draft, path, force=force)
    except OSError as error:
        if error.errno is None and re.search(SHORT_WRITE, str(error)):
            error.errno = errno.ENOSPC
        of_a_file = error.errno and not isinstance(error, ConnectionError | TimeoutError)
        if of_a_file and (error.filename is None or folder.name in str(error.filename)):
            error.strerror, error.filename = error.strerror or str(error), str(path)
        raise
    finally:
        with interrupts.deferred():
            shutil.rmtree(folder, ignore_errors=True)


def _put_in_place(draft: Path, path: Path, *, force: bool) -> None:
    try:
        check_target(path, force=force)
        if path.exists() and (path.is_dir() or draft.is_dir()):
            _swap(draft, path, draft.with_name(f"previous{path.suffix}"))
        else:
            _take_permissions(draft, path)
            draft.replace(path)
    except (OSError, FileError) as error:  # On Windows, a file that is open elsewhere.
        kept = draft.rename(path.with_name(f"{draft.parent.stem[1:]}-{path.name}"))
        cause = getattr(error, "strerror", None) or "something else now has that name"
        raise FileError(
            path, f"cannot be replaced ({cause}); the result is in {kept}: rename that"
        ) from error


def _take_permissions(draft: Path, path: Path) -> None:
    """Give `draft` the mode, the group and the owner of what it replaces, as far as is allowed."""
    if os.name != "posix" or not path.exists() or path.is_dir() != draft.is_dir():
        return
    status = path.stat()
    with contextlib.suppress(OSError):
        draft.chmod(stat.S_IMODE(status.st_mode))
        os.chown(draft, -1, status.st_gid)
        os.chown(draft, status.st_uid, -1)


def _swap(draft: Path, path: Path, aside: Path) -> None:
    """Replace `path` where one rename cannot, because one of the two is a folder."""
    _take_permissions(draft, path)
    try:
        path.rename(aside)
        draft.rename(path)
    finally:
        if not path.exists():
            aside.rename(path)
