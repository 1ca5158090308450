"""Compressed pixels, decoded a tile or a strip at a time."""

from __future__ import annotations

import itertools
import math
import threading
from typing import Any

import imagecodecs
import numpy as np
import tifffile

from ..lazy import Lazy, extent, paste
from ..picture import Request
from ..uncompressed import Key

#: Up to this many bytes are decoded whole, which is quicker, if the memory allows it.
MAX_WHOLE_BYTES = 200_000_000


def _from_lerc(page: tifffile.TiffPage, data: bytes) -> np.ndarray:
    """Decode a block. libtiff keeps NaN, or an all-or-nothing alpha, in the codec's mask."""
    values, valid = imagecodecs.lerc_decode(data, masks=True)
    if page.parent.byteorder == ">":  # libtiff swaps the bytes before it compresses them.
        values = values.byteswap()
    columns, samples = page.tilewidth or page.imagewidth, page.shaped[-1]
    valid = np.array(True) if valid is None else valid
    if valid.ndim == 3:  # Each sample is a band with a mask of its own.
        values, valid = np.moveaxis(values, 0, -1), np.moveaxis(valid, 0, -1)
    values = values.reshape(1, len(values), columns, -1) if values.shape[1] == columns else values
    valid = valid.reshape(*values.shape[:3], -1) if valid.ndim else valid
    if values.shape[-1] < samples:
        alpha = np.broadcast_to(np.uint8(255) * valid, (*values.shape[:3], 1))
        return np.concatenate([values, alpha], axis=-1)
    return np.where(valid, values, np.nan) if values.dtype.kind == "f" else np.asarray(values)


def pixels_of(request: Request, series: tifffile.TiffPageSeries) -> Any:
    """Return the pixels of `series`: whole if they are few, or if its pieces are as large."""
    page = series.keyframe
    outer = series.ndim - page.ndim
    chunk = math.prod(page.chunks) * series.dtype.itemsize
    whole = series.nbytes <= min(request.max_bytes, MAX_WHOLE_BYTES) or 4 * chunk > series.nbytes
    lerc = page.compression == tifffile.COMPRESSION.LERC
    if (whole and not lerc) or series.shape[outer:] != page.shape or page.imagedepth > 1:
        request.admit(series.shape, series.nbytes + 3 * chunk)
        return series.asarray()
    request.admit(series.shape, 3 * chunk, streamed=True)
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
                headers = {"jpegtables": one.jpegtables, "jpegheader": page.jpegheader}
                block = _from_lerc(page, data) if lerc else page.decode(data, index, **headers)[0]
                paste(piece, key, np.asarray(block), (at[0], at[1] * rows, at[2] * columns, 0))
        return piece

    def read(key: Key) -> np.ndarray:
        one = slice(0, 1)
        inner = (*[one] * (planes == 1), *key[outer:], one)[:4]
        places = itertools.product(*(range(part.start, part.stop) for part in key[:outer]))
        numbers = (np.ravel_multi_index(at, series.shape[:outer]) if at else 0 for at in places)
        return np.stack([from_page(pages[n], inner) for n in numbers]).reshape(extent(key))

    return Lazy(series.shape, series.dtype, read)
