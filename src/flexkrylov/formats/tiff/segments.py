"""Compressed pixels, decoded a tile or a strip at a time."""

from __future__ import annotations

import itertools
import math
import threading
from typing import Any

import numpy as np
import tifffile

from ..lazy import Lazy, extent, paste
from ..picture import Request
from ..uncompressed import Key

#: Up to this many bytes are decoded whole, which is quicker, if the memory allows it.
MAX_WHOLE_BYTES = 200_000_000


def pixels_of(request: Request, series: tifffile.TiffPageSeries) -> Any:
    """Return the pixels of `series`: whole if they are few, or if its pieces are as large."""
    page = series.keyframe
    outer = series.ndim - page.ndim
    if (
        series.nbytes <= min(request.max_bytes, MAX_WHOLE_BYTES)
        or 4 * math.prod(page.chunks) > series.size
        or series.shape[outer:] != page.shape
        or page.imagedepth > 1
    ):
        request.admit(series.shape, streamed=False)
        return series.asarray()
    pages, lock = list(series), threading.Lock()
    rows, columns = (
        (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, page.imagewidth)
    )
    planes, _, height, width, _ = page.shaped
    grid = planes, math.ceil(height / rows), math.ceil(width / columns)

    def from_page(one: Any, key: Key) -> np.ndarray:
        """Return a piece of a page, with the axes (separate samples, Y, X, joined samples)."""
        piece = np.full(extent(key), page.nodata, series.dtype)
        steps = zip(key, (1, rows, columns), strict=False)
        for at in itertools.product(*(range(p.start // n, -(-p.stop // n)) for p, n in steps)):
            index, handle = int(np.ravel_multi_index(at, grid)), one.parent.filehandle
            if count := one.databytecounts[index]:
                with lock, handle.lock:
                    handle.open()
                    handle.seek(one.dataoffsets[index])
                    data = handle.read(count)
                block = page.decode(
                    data, index, jpegtables=one.jpegtables, jpegheader=page.jpegheader
                )[0]
                paste(piece, key, np.asarray(block), (at[0], at[1] * rows, at[2] * columns, 0))
        return piece

    def read(key: Key) -> np.ndarray:
        one = slice(0, 1)
        inner = (*[one] * (planes == 1), *key[outer:], one)[:4]
        places = itertools.product(*(range(part.start, part.stop) for part in key[:outer]))
        numbers = (np.ravel_multi_index(at, series.shape[:outer]) if at else 0 for at in places)
        return np.stack([from_page(pages[n], inner) for n in numbers]).reshape(extent(key))

    return Lazy(series.shape, series.dtype, read)
