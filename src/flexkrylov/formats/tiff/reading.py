"""The pixels of a TIFF file, as a viewer shows them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from ... import notices
from ...errors import FileError
from .. import jpeg, jpeg_xl, ome, registry, web
from ..lazy import Lazy
from ..photos import ORIENTATION_TAG, upright
from ..picture import Picture, Request
from ..uncompressed import Key, raw_array
from . import geotiff, layout, metadata, segments, slides, structure

#: A JPEG's tables lie within this many bytes of its start.
HEADER_BYTES = 1024
#: For each codec that may be lossy, what finds its step at the start of a tile.
LOSSY_STEPS: dict[int, Callable[[bytes], float | None]] = {
    **dict.fromkeys(
        (COMPRESSION.JPEG, COMPRESSION.OJPEG, COMPRESSION.JPEG_LOSSY), jpeg.step_of_stream
    ),
    **dict.fromkeys((COMPRESSION.WEBP, COMPRESSION.WEBP_DEPRECATED), web.step_of_stream),
    **dict.fromkeys((COMPRESSION.JPEGXL, COMPRESSION.JPEGXL_DNG), jpeg_xl.step_of_stream),
}
COLORS: dict[int, str] = {
    PHOTOMETRIC.MINISBLACK: "grey",
    PHOTOMETRIC.MINISWHITE: "grey",
    PHOTOMETRIC.PALETTE: "grey",
    PHOTOMETRIC.RGB: "rgb",
    PHOTOMETRIC.SEPARATED: "cmyk",
}


def _shown(stored: Any, dtype: Any, show: Callable[[np.ndarray], np.ndarray], *more: int) -> Lazy:
    """Return pixels that become what a viewer shows as they are read, with `more` last axes."""
    ndim = len(stored.shape)

    def piece(key: Key) -> np.ndarray:
        return show(np.asarray(stored[key[:ndim]]))[(slice(None),) * ndim + key[ndim:]]

    return Lazy((*stored.shape, *more), np.dtype(dtype), piece)


def _stack(request: Request, pages: Sequence[Any]) -> Lazy:
    """Return like pages that were appended one by one."""
    request.admit(shape := (len(pages), *pages[0].shape), 3 * pages[0].nbytes, streamed=True)
    return Lazy(
        shape, pages[0].dtype, lambda key: np.stack([p.asarray()[key[1:]] for p in pages[key[0]]])
    )


def read(request: Request) -> Picture:
    """Return the image that is asked for."""
    file = request.stack.enter_context(tifffile.TiffFile(request.path))
    if file.is_ome and file.is_shaped:  # The OME-XML says more, but tifffile prefers the other.
        file = request.stack.enter_context(tifffile.TiffFile(request.path, is_shaped=False))
    structure.check_whole(request.path, file)
    if not file.series:
        raise FileError(request.path, "holds no image, or is cut short; copy or export it again")
    if file.is_dng:
        return registry.load("camera_raw").read(request)
    numbers = _own_images(file)
    stacked = [file.series[n] for n in numbers]
    alike = len({(s.shape, s.dtype, s.keyframe.photometric, len(s)) for s in stacked}) == 1
    if (
        not (alike and len(stacked[0]) == 1 < len(stacked))
        or file.is_ome
        or request.image is not None
    ):
        stacked = []
    numbers = numbers[:1] if stacked else numbers
    number = request.choose(numbers, range(len(file.series)))
    series = file.series[number]
    page = series.keyframe
    if stacked:
        stored, axes = _stack(request, [s.keyframe for s in stacked]), "I" + page.axes
    else:
        stored, axes = _stored(request, file, series), series.axes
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
        stored,
        axes,
        color,
        page.samplesperpixel - len(page.extrasamples) + alphas[0] if alphas else None,
        page.bitspersample if series.dtype.kind == "u" and page.bitspersample % 8 else None,
        premultiplied=page.extrasamples[alphas[0]] == EXTRASAMPLE.ASSOCALPHA if alphas else False,
        is_companion=slides.is_companion(series),
        icc=page.iccprofile,
        step=_rounding_step(page),
        number=number,
        numbers=tuple(numbers),
    )
    picture = metadata.described(_as_shown(picture, page, file.is_imagej), file, series)
    picture = geotiff.described(picture, request, file, page)
    # Programs for maps pay no heed to the orientation.
    if (orientation := page.tags.valueof(ORIENTATION_TAG, 1)) != 1 and not picture.geo:
        request.admit(series.shape, series.nbytes * (3 if picture.color == "rgb" else 1))
        turned = upright(picture.whole(), orientation, picture.axes.index("Y"))
        picture = replace(picture, pixels=turned, mask=None)
    picture = replace(picture, storage=layout.storage_of(picture, file, series))
    return picture if picture.is_companion or file.is_ome else slides.described(picture, file)


def _rounding_step(page: tifffile.TiffPage) -> float:
    """Return the step to which a lossy codec has rounded the pixels, or else 1."""
    if page.compression not in LOSSY_STEPS:
        return 1.0
    handle = page.parent.filehandle
    handle.seek(next(filter(None, page.dataoffsets), 0))
    return (
        LOSSY_STEPS[page.compression]((page.jpegtables or b"") + handle.read(HEADER_BYTES)) or 1.0
    )


def _own_images(file: tifffile.TiffFile) -> list[int]:
    """Return the numbers of the series that are pictures, and not previews, and are in this file.

    Each file of an OME set describes the images of all of them.
    """
    mine = (
        [
            n
            for n, series in enumerate(file.series)
            if any(p is not None and p.parent is file for p in _pages(series))
        ]
        if file.is_ome
        else [n for n, series in enumerate(file.series) if not slides.is_companion(series)]
    )
    pages = {n: file.series[n].keyframe for n in mine}
    return [n for n, page in pages.items() if not (page.is_reduced or page.is_mask)] or mine or [0]


def _pages(series: tifffile.TiffPageSeries) -> list[Any]:
    return [page if page is not None and page.dataoffsets else None for page in series]


def _stored(request: Request, file: tifffile.TiffFile, series: tifffile.TiffPageSeries) -> Any:
    """Return the stored pixels, to be read in pieces unless they are compressed and small."""
    request.admit(series.shape, 0, streamed=True)
    promised = (file.imagej_metadata or {}).get("images", 1) * series.keyframe.size
    if series.size < promised and not file.is_ome:
        raise FileError(request.path, "cut short: planes are missing; copy or export it again")
    pages = _pages(series) if file.is_ome or series.dataoffset is None else []
    if series.dataoffset is not None and all(
        page is not None and page.parent is file for page in pages
    ):
        return raw_array(
            request.path, series.dataoffset, series.shape, series.dtype.newbyteorder(file.byteorder)
        )
    names = ome.file_names(file.ome_metadata or "") if any(page is None for page in pages) else []
    if absent := [name for name in names if not (request.path.parent / name).exists()]:
        raise FileError(
            request.path,
            f"keeps some of its planes in the file {absent[0]}, which is missing; put it back",
        )
    for page in pages:
        if (
            page is None
            or max(np.add(page.dataoffsets, page.databytecounts)) > page.parent.filehandle.size
        ):
            raise FileError(request.path, "cut short: pixels are missing; copy or export it again")
    if others := {page.parent.filename for page in pages if page.parent is not file}:
        notices.warn(
            f"{request.path}: its image goes on in {', '.join(sorted(others))}, and is read whole",
        )
    return segments.pixels_of(request, series)


def _as_shown(picture: Picture, page: tifffile.TiffPage, imagej: bool) -> Picture:
    """Apply a palette, put black at 0, and widen fewer than 8 bits to 8."""
    stored, white = picture.pixels, picture.limits[1]
    # In ImageJ, or beyond 8 bits, a palette is only a way to display measured values.
    measured = imagej or page.bitspersample > 8
    if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None and not measured:
        table = page.colormap.T
        table = (table >> 8 if table.max() > 255 else table).astype(np.uint8)
        shown = _shown(stored, table.dtype, lambda x: table[x.astype(np.intp)], 3)
        return replace(picture, pixels=shown, axes=picture.axes + "S", color="rgb", bits=None)
    if page.bitspersample < 8:
        factor = np.float32(255 / white)
        stored = _shown(stored, np.uint8, lambda x: (x * factor).round().astype(np.uint8))
        picture = replace(picture, pixels=stored, bits=None)
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        total = picture.dtype.type(sum(picture.limits))
        picture = replace(picture, pixels=_shown(stored, picture.dtype, lambda x: total - x))
    return picture
