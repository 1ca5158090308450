"""The layout of a cloud-optimised GeoTIFF, which tifffile does not write.

All directories come first, and then the tiles, from the coarsest overview to the full image. Each
tile has its size before it and its last four bytes again after it, as GDAL's header promises.
"""

from __future__ import annotations

import struct
from pathlib import Path
from typing import BinaryIO

import tifffile

OFFSETS_TAG = 324
PROMISES = (
    b"LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    b"BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
)


def optimise(path: Path) -> None:
    """Rewrite a file of tiled pages, with no directories inside others."""
    old = path.rename(path.with_name("unordered.raw"))
    with tifffile.TiffFile(old) as tiff, old.open("rb") as source, path.open("wb") as target:
        form, pages = tiff.tiff, [page.aspage() for page in tiff.pages]
        target.write(source.read(form.offsetsize) + bytes(form.offsetsize))
        target.write(b"GDAL_STRUCTURAL_METADATA_SIZE=%06d bytes\n%s" % (len(PROMISES), PROMISES))
        link, tables = form.offsetsize, []
        for page in pages:
            start = _aligned(target)
            _patch(target, link, struct.pack(form.offsetformat, start))
            link, table = _copy_directory(page, source, target)
            tables.append(table)
        for page, table in sorted(zip(pages, tables, strict=True), key=lambda x: x[0].imagewidth):
            offsets = []
            for offset, count in zip(page.dataoffsets, page.databytecounts, strict=True):
                source.seek(offset)
                offsets.append(target.tell() + 4)
                target.writelines((struct.pack("<I", count), data := source.read(count), data[-4:]))
            kind = page.tags[OFFSETS_TAG].dataformat[-1]
            _patch(target, table, struct.pack(f"{form.byteorder}{len(offsets)}{kind}", *offsets))


def _copy_directory(page: tifffile.TiffPage, source: BinaryIO, target: BinaryIO) -> tuple[int, int]:
    """Return where the copy links to the next one, and where it lists its tiles."""
    form, start = page.parent.tiff, target.tell()
    source.seek(page.offset)
    target.write(source.read(form.tagnosize + form.tagsize * len(page.tags)))
    link, places = target.tell(), {}
    target.write(bytes(form.offsetsize))
    for tag in page.tags:
        field = places[tag.code] = start + tag.offset - page.offset + form.tagsize - form.offsetsize
        if tag.valuebytecount > form.offsetsize:
            places[tag.code] = _aligned(target)
            _patch(target, field, struct.pack(form.offsetformat, places[tag.code]))
            source.seek(tag.valueoffset)
            target.write(source.read(tag.valuebytecount))
    return link, places[OFFSETS_TAG]


def _aligned(file: BinaryIO) -> int:
    file.write(bytes(file.tell() % 2))
    return file.tell()


def _patch(file: BinaryIO, place: int, data: bytes) -> None:
    file.seek(place)
    file.write(data)
    file.seek(0, 2)
