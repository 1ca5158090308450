"""TIFF, through tifffile: plain, ImageJ and OME."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from ..checks import import_extra
from . import tiff_metadata
from .photos import ORIENTATION_TAG, upright
from .picture import FileError, Format, Picture, Request
from .uncompressed import Key, raw_array

COLORS: dict[int, str] = {
    PHOTOMETRIC.MINISBLACK: "grey",
    PHOTOMETRIC.MINISWHITE: "grey",
    PHOTOMETRIC.PALETTE: "grey",
    PHOTOMETRIC.RGB: "rgb",
    PHOTOMETRIC.SEPARATED: "cmyk",
}
PHOTOMETRICS = {"grey": "minisblack", "rgb": "rgb", "cmyk": "separated"}
COLOR_SAMPLES = {"grey": 1, "rgb": 3, "cmyk": 4}
#: Classic TIFF has 32-bit offsets; this leaves room for the tags.
MAX_CLASSIC_BYTES = 2**32 - 2**25


@dataclass(frozen=True)
class _Shown:
    """Stored pixels that become what a viewer shows as they are read."""

    stored: Any
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    show: Callable[[np.ndarray], np.ndarray]

    def __getitem__(self, key: Key) -> np.ndarray:
        ndim = len(self.stored.shape)
        return self.show(np.asarray(self.stored[key[:ndim]]))[(slice(None),) * ndim + key[ndim:]]


def _read(request: Request) -> Picture:
    file = request.stack.enter_context(tifffile.TiffFile(request.path))
    if not file.series:
        raise FileError(request.path, "holds no image, or is cut short; copy or export it again")
    series = file.series[0]
    page = series.keyframe
    if len(file.series) > 1:
        warnings.warn(
            f"{request.path}: of its {len(file.series)} images, the first is used", stacklevel=1
        )
    color = COLORS.get(page.photometric)
    if page.photometric == PHOTOMETRIC.YCBCR and page.compression in (
        COMPRESSION.JPEG,
        COMPRESSION.OJPEG,
    ):
        color = "rgb"  # The JPEG decoder converts it.
    if color is None or series.dtype.kind not in "biuf":
        kind = getattr(page.photometric, "name", page.photometric)
        raise FileError(
            request.path, f"holds {kind} pixels of {series.dtype}; convert it to grey or RGB"
        )
    alphas = [i for i, kind in enumerate(page.extrasamples) if kind != EXTRASAMPLE.UNSPECIFIED]
    picture = Picture(
        _stored(request, file),
        series.axes,
        color,
        page.samplesperpixel - len(page.extrasamples) + alphas[0] if alphas else None,
        page.bitspersample if series.dtype.kind == "u" and page.bitspersample % 8 else None,
        icc=page.iccprofile,
    )
    picture = tiff_metadata.described(_as_shown(picture, page, file.is_imagej), file)
    if (orientation := page.tags.valueof(ORIENTATION_TAG, 1)) != 1:
        picture = replace(
            picture, pixels=upright(picture.whole(), orientation, picture.axes.index("Y"))
        )
    return picture


def _stored(request: Request, file: tifffile.TiffFile) -> Any:
    """Return the stored pixels, to be read in pieces unless they are compressed and small."""
    series = file.series[0]
    request.admit(series.shape, streamed=True)
    promised = (file.imagej_metadata or {}).get("images", 1) * series.keyframe.size
    if series.size < promised:
        raise FileError(request.path, "cut short: planes are missing; copy or export it again")
    if series.dataoffset is not None:
        return raw_array(
            request.path, series.dataoffset, series.shape, series.dtype.newbyteorder(file.byteorder)
        )
    for page in series.pages:
        if (
            page is None
            or max(np.add(page.dataoffsets, page.databytecounts)) > page.parent.filehandle.size
        ):
            raise FileError(request.path, "cut short: pixels are missing; copy or export it again")
    if series.nbytes <= request.max_bytes:
        request.admit(series.shape, streamed=False)
        return series.asarray()
    zarr = import_extra("zarr", "zarr", "a compressed TIFF this large")
    return zarr.open(request.stack.enter_context(series.aszarr(level=0)), mode="r")


def _as_shown(picture: Picture, page: tifffile.TiffPage, imagej: bool) -> Picture:
    """Apply a palette, put black at 0, and widen fewer than 8 bits to 8."""
    stored, white = picture.pixels, picture.limits[1]
    shape = tuple(stored.shape)
    # In ImageJ a palette is only a way to display measured values.
    if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None and not imagej:
        table = page.colormap.T
        table = (table >> 8 if table.max() > 255 else table).astype(np.uint8)
        shown = _Shown(stored, (*shape, 3), table.dtype, lambda x: table[x.astype(np.intp)])
        return replace(picture, pixels=shown, axes=picture.axes + "S", color="rgb", bits=None)
    if page.bitspersample < 8:
        factor = np.float32(255 / white)
        stored = _Shown(
            stored, shape, np.dtype(np.uint8), lambda x: (x * factor).round().astype(np.uint8)
        )
        picture = replace(picture, pixels=stored, bits=None)
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        total = picture.dtype.type(sum(picture.limits))
        picture = replace(picture, pixels=_Shown(stored, shape, picture.dtype, lambda x: total - x))
    return picture


@contextmanager
def _create(path: Path, picture: Picture, dtype: np.dtype[Any]) -> Iterator[Any]:
    shape = tuple(picture.pixels.shape)
    options = tiff_metadata.options_for(picture, dtype)
    options |= {"photometric": PHOTOMETRICS[picture.color], "iccprofile": picture.icc}
    if "S" in picture.axes and (samples := shape[picture.axes.index("S")]) > 1:
        extras = range(COLOR_SAMPLES[picture.color], samples)
        kinds = ["unassalpha" if i == picture.alpha else "unspecified" for i in extras]
        options["extrasamples"] = picture.native.get("tiff", {}).get("extrasamples") or kinds
        options["planarconfig"] = "contig" if picture.axes.endswith("S") else "separate"
    if picture.bits and dtype == picture.dtype:  # Packed bits cannot be written in pieces.
        pixels = np.empty(shape, dtype)
        yield pixels
        tifffile.imwrite(path, pixels, bitspersample=picture.bits, **options)
        return
    big = math.prod(shape) * dtype.itemsize > MAX_CLASSIC_BYTES and not options.get("imagej")
    place = tifffile.imwrite(
        path, shape=shape, dtype=dtype, bigtiff=big, returnoffset=True, **options
    )
    assert place is not None
    yield raw_array(path, place[0], shape, dtype)


FORMAT = Format(_read, _create)
