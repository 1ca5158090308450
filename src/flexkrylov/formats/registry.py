"""The list of formats, and the choice among them. A format's module is imported only when used."""

from __future__ import annotations

import importlib
from pathlib import Path
from typing import NamedTuple

from .atomic import is_zarr
from .picture import FileError, Format


class Entry(NamedTuple):
    """How to recognise a format by a file's name and by its first bytes."""

    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...]


FORMATS = {
    "png": Entry((".png",), (b"\x89PNG\r\n\x1a\n",)),
    "jpeg": Entry((".jpg", ".jpeg"), (b"\xff\xd8\xff",)),
    "tiff": Entry((".tif", ".tiff"), (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")),
    "npy": Entry((".npy",), (b"\x93NUMPY",)),
    "fits": Entry((".fits", ".fit", ".fts"), (b"SIMPLE  =",)),
    "zarr": Entry((".zarr",), ()),
}
SUFFIXES = ", ".join(entry.suffixes[0] for entry in FORMATS.values())


def _load(name: str) -> Format:
    found: Format = importlib.import_module(f"{__package__}.{name}").FORMAT
    return found


def to_read(path: Path) -> Format:
    """Return the format of a file, going by its content."""
    if path.is_dir():
        if not is_zarr(path):
            raise FileError(path, "is a folder, and not a Zarr one; name the files in it")
        return _load("zarr")
    if not path.exists():
        raise FileError(path, "no such file; check the name")
    with path.open("rb") as file:
        head = file.read(16)
    if not head:
        raise FileError(path, "is empty; copy or export it again")
    if path.name.lower().endswith(".fits.gz"):
        return _load("fits")
    for name, entry in FORMATS.items():
        if head.startswith(entry.signatures):
            return _load(name)
    raise FileError(path, f"is not an image in a known format; convert it to one of {SUFFIXES}")


def to_write(path: Path) -> Format:
    """Return the format that a file's name asks for."""
    for name, entry in FORMATS.items():
        if path.suffix.lower() in entry.suffixes:
            return _load(name)
    raise FileError(
        path, f"unknown output format {path.suffix!r}; end the name in one of {SUFFIXES}"
    )
