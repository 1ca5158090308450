"""Whether a TIFF file holds all that its directories point to.

tifffile passes over a directory or a tag that lies beyond the end of the file, so a stack that was
copied in part would look like a shorter one.
"""

from __future__ import annotations

import struct
from pathlib import Path
from typing import BinaryIO

import numpy as np
import tifffile

from ...errors import FileError

SUB_DIRECTORIES = 330
#: The tags of the offsets and of the lengths of strips, and of tiles.
SEGMENTS = ((273, 279), (324, 325))
#: The bytes of a value of each type; and the types that can be an offset.
SIZES = dict(enumerate((1, 1, 2, 4, 8, 1, 1, 2, 4, 8, 4, 8, 4, 0, 0, 8, 8, 8), 1))
UNSIGNED = (3, 4, 13, 16, 18)


def check_whole(path: Path, tiff: tifffile.TiffFile) -> None:
    """Refuse a file that is cut short."""
    if tiff.is_ndpi or tiff.is_lsm:  # Their offsets wrap around, and tifffile mends them.
        return
    with path.open("rb") as file:
        reader = _Reader(file, tiff)
        try:
            waiting, seen = [reader.first_directory()], {0}
            while waiting:
                if (offset := waiting.pop()) not in seen:
                    seen.add(offset)
                    waiting += reader.directories_after(offset)
        except EOFError as error:
            raise FileError(
                path, f"cut short: it has {reader.size} bytes of {error}; copy or export it again"
            ) from None


class _Reader:
    def __init__(self, file: BinaryIO, tiff: tifffile.TiffFile) -> None:
        self._file, self._order, self.size = file, tiff.byteorder, tiff.filehandle.size
        self._count, self._offset, self._width = ("Q", "Q", 8) if tiff.is_bigtiff else ("H", "I", 4)

    def first_directory(self) -> int:
        return self._number(self._width, self._offset)

    def directories_after(self, offset: int) -> list[int]:
        """Check the directory at `offset`, and return the offsets of those that it points to."""
        entry = struct.Struct(f"{self._order}HH{self._offset}{self._width}s")
        start = offset + struct.calcsize(self._count)
        table = self._bytes(start, entry.size * self._number(offset, self._count))
        values = {}
        for code, kind, count, field in entry.iter_unpack(table):
            length = count * SIZES.get(kind, 0)
            (place,) = struct.unpack(self._order + self._offset, field)
            self._require(place + length if length > self._width else 0)
            if kind in UNSIGNED and code in (SUB_DIRECTORIES, *SEGMENTS[0], *SEGMENTS[1]):
                stored = self._bytes(place, length) if length > self._width else field[:length]
                values[code] = np.frombuffer(stored, f"{self._order}u{SIZES[kind]}").tolist()
        for offsets, lengths in SEGMENTS:
            pairs = zip(values.get(offsets, ()), values.get(lengths, ()), strict=False)
            self._require(max(map(sum, pairs), default=0))
        return [self._number(start + len(table), self._offset), *values.get(SUB_DIRECTORIES, ())]

    def _require(self, end: int) -> None:
        if end > self.size:
            raise EOFError(f"at least {end}")

    def _bytes(self, start: int, length: int) -> bytes:
        self._require(start + length)
        self._file.seek(start)
        return self._file.read(length)

    def _number(self, start: int, kind: str) -> int:
        return int(struct.unpack(self._order + kind, self._bytes(start, struct.calcsize(kind)))[0])
