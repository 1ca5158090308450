"""EXIF in TIFF files, whose directories tifffile reads but does not write."""

from __future__ import annotations

import struct
from pathlib import Path
from typing import Any

import tifffile

#: The EXIF and the GPS directory. tifffile refuses these tags, so each is written as the one
#: before it, which has no meaning, and renumbered afterwards.
DIRECTORIES = (34665, 34853)
#: Make, model, date, artist and copyright.
TEXT_TAGS = (271, 272, 306, 315, 33432)
#: These hold offsets into the old file: the maker's note, and the interoperability directory.
UNMOVABLE = (37500, 40965)


def read(file: tifffile.TiffFile, page: tifffile.TiffPage) -> bytes | None:
    """Return the EXIF of `page` as a JPEG would hold it."""
    if not any(code in page.tags for code in (*DIRECTORIES, *TEXT_TAGS)):
        return None
    from PIL import Image

    source = Image.Exif()
    try:
        with Path(file.filehandle.path).open("rb") as handle:
            source.bigtiff, source.endian = file.is_bigtiff, file.byteorder
            source.load_from_fp(handle, page.offset)
            return packed(_entries(source))
    except Exception:  # Pillow raises many types for broken EXIF, which viewers ignore too.
        return None


def packed(found: dict[int, Any]) -> bytes:
    """Undo `entries`."""
    from PIL import Image

    exif = Image.Exif()
    exif.update(found)
    return exif.tobytes()


def _entries(exif: Any) -> dict[int, Any]:
    entries = {code: exif[code] for code in TEXT_TAGS if isinstance(exif.get(code), str)}
    for code in DIRECTORIES:
        if inner := {k: v for k, v in exif.get_ifd(code).items() if k not in UNMOVABLE}:
            entries[code] = inner
    return entries


def entries(block: bytes | None) -> dict[int, Any]:
    """Return the text tags of a JPEG's EXIF, and its directories as dictionaries."""
    if not block:
        return {}
    from PIL import Image

    exif = Image.Exif()
    exif.load(block)
    return _entries(exif)


def append(path: Path, found: dict[int, Any]) -> None:
    """Add the directories in `found` to a classic TIFF whose first page has their placeholders."""
    from PIL.TiffImagePlugin import ImageFileDirectory_v2

    with tifffile.TiffFile(path) as file:
        tags, order = file.pages.first.tags, file.byteorder
        places = {code: tags[code - 1].offset for code in DIRECTORIES if code - 1 in tags}
    with path.open("r+b") as handle:
        for code, place in places.items():
            directory = ImageFileDirectory_v2(prefix=b"II" if order == "<" else b"MM", group=code)
            directory.update(found[code])
            start = handle.seek(handle.seek(0, 2) + 1 & ~1)
            handle.write(directory.tobytes(start))
            handle.seek(place)
            handle.write(struct.pack(f"{order}HHII", code, 4, 1, start))
