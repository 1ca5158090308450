"""Slides. Beside the tissue and its levels they have a thumbnail, a label and a macro image."""

from __future__ import annotations

import re
from dataclasses import replace
from html import unescape
from typing import Any, NamedTuple

import tifffile

from ..picture import Picture


class Slide(NamedTuple):
    """The pages beside the image and its levels, in Aperio's format."""

    #: The rows and columns of the thumbnail, which is made again.
    thumbnail: tuple[int, ...] | None
    #: Those that show the glass, and are copied.
    others: list[Any]


def is_companion(series: tifffile.TiffPageSeries) -> bool:
    """Say whether `series` shows the glass, or is a preview, by the name that its file gives it."""
    names = "thumbnail|label|macro" + "|map|overview" * (series.kind != "ome")
    return series.kind != "shaped" and bool(
        re.fullmatch(f"(.* - )?({names})( image)?", series.name.lower())
    )


def described(picture: Picture, file: tifffile.TiffFile) -> Picture:
    """Return `picture` with what the maker of its scanner states."""
    if file.is_svs:
        return _aperio(picture, file)
    left = [f"the slide's {s.name.lower()} image" for s in file.series if is_companion(s)]
    if file.is_qpi and "C" in picture.axes:
        found = (
            re.search("<Name>(.*?)</Name>", p.aspage().description) for p in file.series[0] if p
        )
        picture = replace(picture, channel_names=tuple(unescape(x[1]) if x else "" for x in found))
    return replace(picture, left_behind=(*picture.left_behind, *left))


def _aperio(picture: Picture, file: tifffile.TiffFile) -> Picture:
    size = re.search(r"\|MPP = (\d*\.?\d+)", picture.description)
    pages = {series.name: series.keyframe for series in file.series[1:]}
    thumbnail = pages.pop("Thumbnail", None)
    picture.native["tiff"]["slide"] = Slide(thumbnail and thumbnail.shape[:2], list(pages.values()))
    return replace(
        picture,
        spacing=dict.fromkeys("XY", (float(size[1]), "µm")) if size else {},
        description=re.sub(r"(JPEG|J2K)/\w+ Q=\d+", "Deflate/RGB", picture.description, count=1),
    )
