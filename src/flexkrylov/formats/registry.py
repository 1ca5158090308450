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
    "tiff": Entry((".tif", ".tiff", ".btf", ".svs"), rb"II[*+]\0|MM\0[*+]"),
    "web": Entry((".webp", ".bmp", ".gif"), rb"RIFF.{4}WEBP|GIF8[79]a|BM.{4}\0{4}"),
    "avif": Entry((".avif",), rb".{4}ftyp(avi[fs]|mif1.{4,16}avif)"),
    "jpeg_xl": Entry((".jxl",), rb"\xff\x0a|\0\0\0\x0cJXL "),
    "microscopes.nikon": Entry((".nd2",), rb"\xda\xce\xbe\x0a", ".ome.tif"),
    "microscopes.zeiss": Entry((".czi",), rb"ZISRAWFILE", ".ome.tif"),
    "microscopes.leica": Entry((".lif",), rb"\x70\0\0\0.{4}\x2a", ".ome.tif"),
    "heic": Entry((".heic", ".heif", ".hif"), rb".{4}ftyp(hei[cxms]|hev[cxms]|m[is]f1)", ".png"),
    "npy": Entry((".npy",), rb"\x93NUMPY"),
    "fits": Entry(FITS_SUFFIXES, rb"SIMPLE  ="),
    "zarr": Entry((".zarr",), rb"(?!)"),
}
SUFFIXES = ".png, .jpg, .tif, .webp, .avif, .jxl, .bmp, .gif, .npy, .fits, .zarr"
#: Formats that are known and not read: the first bytes of each, and what to do with it.
UNREAD = {
    "a DICOM file": (rb".{128}DICM", "export it as a TIFF, with Fiji or pydicom"),
    "an XISF file": (rb"XISF0100", "save it as FITS in PixInsight"),
    "an Imaris or other HDF5 file": (rb"\x89HDF\r\n", "export it as OME-TIFF, with Fiji"),
    "a DeltaVision file": (rb".{96}(\xa0\xc0|\xc0\xa0)", "export it as OME-TIFF, with Fiji"),
    "an MRC file": (rb".{208}MAP[ \0]", "export it as a TIFF stack, with Fiji or mrc2tif"),
    "a SER video": (rb"LUCAM-RECORDER", "stack it, or export its frames as FITS, with Siril"),
    "an OpenEXR file": (rb"v/1\x01", "export it as a floating-point TIFF"),
    "a NIfTI file": (
        rb".{344}n[+i]1\0|.{4}n[+i]2\0",
        "export it as a TIFF stack, or as .npy with nibabel",
    ),
    "a video": (
        rb".{4}(ftyp|moov|mdat)|RIFF.{4}AVI |\x1aE\xdf\xa3",
        "export its frames as PNG, with ffmpeg",
    ),
}
HEAD_BYTES = 352


def load(name: str) -> Format:
    """Return a format of `FORMATS`."""
    found: Format = importlib.import_module(f"{__package__}.{name}").FORMAT
    return found


def by_content(path: Path) -> str | None:
    """Return the name of the format of a file that exists, or None if it is in none."""
    head, packed = _head(path)
    if packed:
        return "fits" if re.match(FORMATS["fits"].signature, head) else None
    if (
        head[128:132] == b"DICM" and _by_name(path) != "tiff"
    ):  # Its preamble may look like a TIFF's.
        return None
    name = next((n for n, entry in FORMATS.items() if re.match(entry.signature, head, re.S)), None)
    # Most raw files are TIFFs by their first bytes, with a preview in front.
    return "camera_raw" if name in ("tiff", None) and _by_name(path) == "camera_raw" else name


def _head(path: Path) -> tuple[bytes, bool]:
    """Return the first bytes, and whether they had to be unpacked."""
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES)
    if not head.startswith(b"\x1f\x8b"):
        return head, False
    with gzip.open(path) as packed:
        return packed.read(HEAD_BYTES), True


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
        for kind, (signature, remedy) in UNREAD.items():
            if re.match(signature, _head(path)[0], re.DOTALL):
                raise FileError(path, f"is {kind}, which is not read; {remedy}")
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
