"""Aperio's slides. Their pages: the image, a thumbnail, the levels, a label and a macro image."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any, NamedTuple

import tifffile

from ..picture import Picture


class Slide(NamedTuple):
    """The pages beside the image and its levels."""

    #: The rows and columns of the thumbnail, which is made again.
    thumbnail: tuple[int, ...] | None
    #: Those that show the glass, and are copied.
    others: list[Any]


def described(picture: Picture, file: tifffile.TiffFile) -> Picture:
    """Return `picture` with the pixel size and the other pages of its slide."""
    size = re.search(r"\|MPP = (\d*\.?\d+)", picture.description)
    pages = {series.name: series.keyframe for series in file.series[1:]}
    thumbnail = pages.pop("Thumbnail", None)
    picture.native["tiff"]["slide"] = Slide(thumbnail and thumbnail.shape[:2], list(pages.values()))
    return replace(
        picture,
        spacing=dict.fromkeys("XY", (float(size[1]), "µm")) if size else {},
        description=re.sub(r"(JPEG|J2K)/\w+ Q=\d+", "Deflate/RGB", picture.description, count=1),
    )
