"""Tiles, compression and pyramids. The result is gathered uncompressed, and then packed."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ...backend.threads import thread_count
from .. import pyramids
from ..picture import Picture, Storage
from ..uncompressed import raw_array
from . import geotiff

TILE = (256, 256)
#: So many bytes of tiles are read, and compressed by several threads, at a time.
BATCH_BYTES = 1 << 24
#: Deflate's own default takes twice as long, and saves 1 %.
LEVEL = 4
REDUCED, MASK = 1, 4


def storage_of(picture: Picture, file: tifffile.TiffFile, series: Any) -> Storage | None:
    """Return how `series` is stored; None if it is plain."""
    page, shape = series.keyframe, tuple(picture.pixels.shape)
    coarser = [level.keyframe for level in series.levels[1:]]
    coarser += [p.aspage() for p in page.pages or () if p.aspage().subfiletype == REDUCED]
    if picture.geo:  # tifffile passes over an overview whose size is rounded another way.
        coarser = [p.aspage() for p in file.pages if p.aspage().subfiletype == REDUCED] or coarser
    if (
        not (coarser or page.is_tiled or page.compression != 1 or picture.mask is not None)
        or "Y" not in picture.axes
    ):
        return None
    y = picture.axes.index("Y")
    sizes = sorted({(p.imagelength, p.imagewidth) for p in coarser}, reverse=True)
    order = 1 if shape[y] == page.imagelength else -1
    levels = tuple((*shape[:y], *size[::order], *shape[y + 2 :]) for size in sizes)
    tile = (page.tilelength, page.tilewidth) if page.is_tiled else None
    return Storage(tile, levels)


def scratch(path: Path, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Any:
    """Return an array in a new file beside `path`, whose folder is a temporary one."""
    place = next(p for n in itertools.count() if not (p := path.with_name(f"{n}.raw")).exists())
    with place.open("wb") as file:
        file.truncate(math.prod(shape) * dtype.itemsize)
    return raw_array(place, 0, shape, dtype)


class Packer:
    """Writes one picture as compressed pages. `options` are those of its first for tifffile."""

    def __init__(
        self, file: tifffile.TiffWriter, picture: Picture, options: dict[str, Any]
    ) -> None:
        self._file, self._picture, self._options = file, picture, options
        self._path, storage = Path(file.filehandle.path), picture.storage or Storage()
        self._tile = tuple(-(-n // 16) * 16 for n in storage.tile or TILE)
        y = picture.axes.index("Y")
        sizes = dict.fromkeys(shape[y : y + 2] for shape in (picture.pixels.shape, *storage.levels))
        self._sizes = list(sizes)[1:]

    def write(self, pixels: Any, flavour: str) -> None:
        """Write `pixels` and their levels, where the `flavour` of the file has them."""
        picture, native = self._picture, self._picture.native.get("tiff", {})
        nested = bool(self._sizes) and flavour not in ("plain", "slide")
        self._page(pixels, picture.axes, **self._options, subifds=len(self._sizes) * nested or None)
        samples = ("photometric", "planarconfig", "extrasamples")
        bare = {key: value for key, value in self._options.items() if key in samples}
        valid = native.get("valid") if flavour == "plain" else None
        if valid is not None:
            self._page(valid, "YX", photometric="mask", subfiletype=MASK, metadata=None)
        if flavour == "slide" and (size := native["slide"].thumbnail):
            thumbnail = self._shrunk(pixels, picture.axes, size)
            whole = thumbnail[tuple(slice(0, n) for n in thumbnail.shape)]
            self._file.write(whole, compression="zlib", metadata=None, **bare)
        for size in self._sizes:
            pixels = self._shrunk(pixels, picture.axes, size)
            more = {"subfiletype": REDUCED * (flavour != "slide"), "metadata": None}
            self._page(
                pixels, picture.axes, extratags=geotiff.tags(picture, reduced=True), **bare, **more
            )
            if valid is not None:
                valid = self._shrunk(valid, "YX", size)
                self._page(
                    valid, "YX", photometric="mask", subfiletype=MASK | REDUCED, metadata=None
                )
        for page in native["slide"].others if flavour == "slide" else ():
            own = {"description": page.description.encode(), "subfiletype": page.subfiletype}
            self._file.write(
                page.asarray(), compression="zlib", predictor=True, metadata=None, **own
            )

    def _shrunk(self, fine: Any, axes: str, size: tuple[int, ...]) -> Any:
        y = axes.index("Y")
        coarse = scratch(self._path, (*fine.shape[:y], *size, *fine.shape[y + 2 :]), fine.dtype)
        pyramids.shrink(fine, coarse, None if fine.dtype == bool else self._picture.nodata)
        return coarse

    def _page(self, pixels: Any, axes: str, **options: Any) -> None:
        self._file.write(
            self._tiles(pixels, axes.index("Y")),
            shape=pixels.shape,
            dtype=pixels.dtype,
            tile=self._tile,
            compression="zlib",
            compressionargs={"level": LEVEL},
            predictor=pixels.dtype.kind == "f"
            or (pixels.dtype != bool and pixels.dtype.itemsize < 8),
            maxworkers=thread_count(),
            buffersize=BATCH_BYTES,
            **options,
        )

    def _tiles(self, pixels: Any, y: int) -> Iterator[np.ndarray]:
        (height, width, *samples), (rows, columns) = pixels.shape[y:], self._tile
        step = columns * max(
            BATCH_BYTES // (rows * columns * math.prod(samples) * pixels.dtype.itemsize), 1
        )
        corners = itertools.product(range(0, height, rows), range(0, width, step))
        for plane, (top, left) in itertools.product(np.ndindex(pixels.shape[:y]), corners):
            box = slice(top, min(top + rows, height)), slice(left, min(left + step, width))
            key = (*(slice(i, i + 1) for i in plane), *box, *(slice(0, n) for n in samples))
            band = pixels[key][(0,) * y]
            for at in range(0, band.shape[1], columns):
                yield np.ascontiguousarray(band[:, at : at + columns])
