"""NumPy's .npy."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from ..errors import FileError
from .picture import Draft, Format, Picture, Request
from .uncompressed import raw_array


def _read(request: Request) -> Picture:
    with request.path.open("rb") as file:
        header = (
            npy.read_array_header_1_0
            if npy.read_magic(file) == (1, 0)
            else npy.read_array_header_2_0
        )
        shape, fortran_order, dtype = header(file)
        offset = file.tell()
    if dtype.kind not in "biuf":
        raise FileError(request.path, f"holds {dtype}; save an array of real numbers")
    request.admit(shape, fortran_order * request.path.stat().st_size, streamed=not fortran_order)
    pixels = raw_array(request.path, offset, shape, dtype)
    return Picture(np.load(request.path) if fortran_order else pixels, bottom_up=None)


@contextmanager
def _create(path: Path, drafts: Sequence[Draft]) -> Iterator[list[Any]]:
    ((picture, dtype),) = drafts
    shape = tuple(picture.pixels.shape)
    with path.open("wb") as file:
        npy.write_array_header_1_0(
            file, {"descr": dtype.str, "fortran_order": False, "shape": shape}
        )
        offset = file.tell()
        file.truncate(offset + int(np.prod(shape)) * dtype.itemsize)
    yield [raw_array(path, offset, shape, dtype)]


FORMAT = Format(_read, _create, bottom_up=None)
