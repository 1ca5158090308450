"""GeoTIFF: a map's place, its nodata and its mask, and what GDAL says of its bands."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
import tifffile

from .. import gaps
from ..lazy import Lazy, extent
from ..picture import Picture, Request
from ..uncompressed import Key
from . import segments

#: The pixel scale, the tie points, the transformation, the three of the geo keys, GDAL's metadata,
#: and the rational polynomials. None depends on the pixels' values or on where they are stored.
TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 42112, 50844)
METADATA_TAG, NODATA_TAG = 42112, 42113
#: GDAL's items that describe the old values, and how the old overviews were made.
STALE = r"""\s*<Item name=["'](STATISTICS_|OVR_RESAMPLING|OVERVIEW_RESAMPLING).*?</Item>"""
#: Files beside a map that may hold its place or its mask.
SIDECARS = ("{stem}.tfw", "{stem}.wld", "{stem}.prj", "{name}.aux.xml", "{name}.ovr", "{name}.msk")


def described(
    picture: Picture, request: Request, file: tifffile.TiffFile, page: tifffile.TiffPage
) -> Picture:
    """Return `picture` with what `page` says as a map."""
    geo = {code: (int(tag.dtype), tag.value) for code in TAGS if (tag := page.tags.get(code))}
    if METADATA_TAG in geo:
        geo[METADATA_TAG] = 2, re.sub(STALE, "", geo[METADATA_TAG][1], flags=re.DOTALL)
    path, nodata = request.path, _nodata(picture, page, geo)
    names = (pattern.format(stem=path.stem, name=path.name) for pattern in SIDECARS)
    left = [f"what {name} says" for name in names if path.with_name(name).is_file()]
    if nodata and page.photometric == tifffile.PHOTOMETRIC.PALETTE and "S" in picture.axes:
        nodata, left = None, [*left, "the nodata colour of the palette"]
    masks = [
        s
        for s in file.series
        if s.keyframe.is_mask and s.shape == (page.imagelength, page.imagewidth)
    ]
    if masks and picture.axes.replace("S", "") == "YX":
        valid = segments.pixels_of(request, masks[0])
        picture.native["tiff"]["valid"] = valid
        picture = replace(picture, mask=_for_all_bands(valid, picture))
    return replace(picture, geo=geo, nodata=nodata, left_behind=(*picture.left_behind, *left))


def _nodata(picture: Picture, page: tifffile.TiffPage, geo: dict[int, Any]) -> gaps.NoData | None:
    """Return GDAL's value of no data, or its colour of no data, if a pixel can have it."""
    items, tag = geo.get(METADATA_TAG, (2, ""))[1], page.tags.valueof(NODATA_TAG)
    if colour := re.search(r"NODATA_VALUES[^>]*>([^<]*)", items):
        axis = picture.axes.index("S") if "S" in picture.axes else None
        found = gaps.NoData.stated(colour[1].split(), picture.dtype, axis)
        if len(found.values) == page.samplesperpixel:  # GDAL then pays the tag no heed.
            geo |= {} if tag is None else {NODATA_TAG: (2, str(tag))}
            return found
    found = gaps.NoData.stated([tag], np.dtype(page.dtype))
    if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:  # As the pixels are.
        found = gaps.NoData.stated([sum(picture.limits) - x for x in found.values], picture.dtype)
    return found if found.values or (geo and picture.dtype.kind == "f") else None


def _for_all_bands(valid: Any, picture: Picture) -> Lazy:
    def read(key: Key) -> np.ndarray:
        parts = dict(zip(picture.axes, key, strict=True))
        bad = np.asarray(valid[parts["Y"], parts["X"]]) == 0
        return np.broadcast_to(
            bad[*(None if a == "S" else slice(None) for a in parts)], extent(key)
        )

    return Lazy(tuple(picture.pixels.shape), np.dtype(bool), read)


def tags(picture: Picture, *, reduced: bool = False) -> list[tuple[Any, ...]]:
    """Return the tags of a map for tifffile; those of an overview, if `reduced`."""
    entries = {} if reduced else dict(picture.geo)
    nodata = picture.nodata
    is_a_colour = "NODATA_VALUES" in picture.geo.get(METADATA_TAG, (2, ""))[1]
    if nodata and nodata.value is not None and not is_a_colour:
        entries[NODATA_TAG] = 2, f"{nodata.value:.17g}"
    return [
        (code, kind, 0, value.encode(), True)
        if isinstance(value, str)
        else (code, kind, np.size(value), np.ravel(value).tolist(), True)
        for code, (kind, value) in entries.items()
    ]
