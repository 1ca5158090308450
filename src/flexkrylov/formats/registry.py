"""The list of formats, and the choice among them. A format's module is imported only when used."""

from __future__ import annotations

import contextlib
import gzip
import importlib
import os
import re
from pathlib import Path
from typing import NamedTuple

from ..errors import FileError
from .atomic import is_zarr
from .picture import Format

RAW_SUFFIXES = (
    ".dng .cr2 .cr3 .crw .nef .nrw .arw .sr2 .srf .raf .orf .rw2 .pef .srw .rwl .iiq .3fr"
)
FITS_SUFFIXES = tuple(f"{a}{b}" for b in ("", ".gz", ".fz") for a in (".fits", ".fit", ".fts"))


class Entry(NamedTuple):
    """How to recognise a format by a file's name and by its first bytes."""

    suffixes: tuple[str, ...]
    signature: bytes
    #: For a format that is only read, the one that loses nothing of it.
    instead: str = ""


FORMATS = {
    "png": Entry((".png", ".apng"), rb"\x89PNG\r\n\x1a\n"),
    "jpeg": Entry((".jpg", ".jpeg", ".jpe", ".jfif", ".mpo"), rb"\xff\xd8\xff"),
    "camera_raw": Entry(
        tuple(RAW_SUFFIXES.split()), rb"FUJIFILM|II(RO|RS|U\0|\*\0.{4}CR)|.{4}ftypcrx", ".tif"
    ),
    "tiff": Entry((".tif", ".tiff", ".btf"), rb"II[*+]\0|MM\0[*+]"),
    "web": Entry((".webp", ".bmp", ".gif"), rb"RIFF.{4}WEBP|GIF8[79]a|BM.{4}\0{4}"),
    "heic": Entry((".heic", ".heif", ".hif"), rb".{4}ftyp(hei[cxms]|hev[cxms]|m[is]f1)", ".png"),
    "npy": Entry((".npy",), rb"\x93NUMPY"),
    "fits": Entry(FITS_SUFFIXES, rb"SIMPLE  ="),
    "zarr": Entry((".zarr",), rb"(?!)"),
}
SUFFIXES = ".png, .jpg, .tif, .webp, .bmp, .gif, .npy, .fits, .zarr"


def load(name: str) -> Format:
    """Return a format of `FORMATS`."""
    found: Format = importlib.import_module(f"{__package__}.{name}").FORMAT
    return found


def by_content(path: Path) -> str | None:
    """Return the name of the format of a file that exists, or None if it is in none."""
    with path.open("rb") as file:
        head = file.read(16)
    if head.startswith(b"\x1f\x8b"):
        with gzip.open(path) as packed:
            return "fits" if re.match(FORMATS["fits"].signature, packed.read(16)) else None
    name = next((n for n, entry in FORMATS.items() if re.match(entry.signature, head, re.S)), None)
    # Most raw files are TIFFs by their first bytes, with a preview in front.
    return "camera_raw" if name in ("tiff", None) and _by_name(path) == "camera_raw" else name


def _by_name(path: Path) -> str | None:
    return next((n for n, e in FORMATS.items() if path.name.lower().endswith(e.suffixes)), None)


def to_read(path: Path) -> Format:
    """Return the format of a file, going by its content."""
    if not os.path.exists(path):
        raise FileError(path, "no such file; check the name")
    if path.is_dir():
        if not is_zarr(path):
            raise FileError(path, "is a folder, and not a Zarr one; name the files in it")
        return load("zarr")
    if not path.stat().st_size:
        raise FileError(path, "is empty; copy or export it again")
    if (name := by_content(path)) is None:
        raise FileError(path, f"is not an image in a known format; convert it to one of {SUFFIXES}")
    return load(name)


def to_write(path: Path) -> Format:
    """Return the format that a file's name asks for."""
    if (name := _by_name(path)) is None:
        raise FileError(
            path, f"unknown output format {path.suffix!r}; end the name in one of {SUFFIXES}"
        )
    if instead := FORMATS[name].instead:
        raise FileError(path, f"{path.suffix} is read but not written; write a {instead} or a .jpg")
    return load(name)


def output_name(path: Path) -> str:
    """Return the name under which the result for `path` goes into a folder."""
    name = re.sub(r"\.(gz|fz)$", "", path.name, flags=re.IGNORECASE)
    if (kind := _by_name(Path(name))) is None:
        kind = "zarr" if os.path.isdir(path) else None
        with contextlib.suppress(OSError, EOFError):  # It is told when that file has its turn.
            kind = kind or by_content(path)
        return name + (FORMATS[kind].instead or FORMATS[kind].suffixes[0] if kind else "")
    return Path(name).with_suffix(FORMATS[kind].instead).name if FORMATS[kind].instead else name
