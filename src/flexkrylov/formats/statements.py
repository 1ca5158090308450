"""What a file may state beside its pixels. An output states it too, or the user is told."""

from __future__ import annotations

import enum
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from .. import notices

if TYPE_CHECKING:
    from .picture import Picture


class Stated(enum.Flag):
    """The kinds of statement."""

    NOTHING = 0
    PLACE = enum.auto()
    NODATA = enum.auto()
    PYRAMID = enum.auto()
    SPACING = enum.auto()
    NAMES = enum.auto()
    OPTICS = enum.auto()
    PROFILE = enum.auto()
    COLOR_SPACE = enum.auto()
    EXIF = enum.auto()
    XMP = enum.auto()
    HEADER = enum.auto()
    MASK = enum.auto()
    PLANES = enum.auto()
    ATTRIBUTES = enum.auto()
    PHOTO = PROFILE | EXIF | XMP


def statements(picture: Picture) -> dict[Stated, str]:
    """Return what `picture` states, each in words."""
    every = {
        Stated.PLACE: (picture.geo, "its place on the map and its bands' scales"),
        Stated.NODATA: (picture.nodata and picture.nodata.values, "its nodata value"),
        Stated.PYRAMID: (picture.storage and picture.storage.levels, "its pyramid"),
        Stated.SPACING: (picture.spacing, "its pixel size"),
        Stated.NAMES: (any(picture.channel_names), "its channels' names"),
        Stated.OPTICS: (any(picture.optics), "its optics"),
        Stated.PROFILE: (picture.icc, "its colour profile"),
        Stated.COLOR_SPACE: (picture.cicp, "its wide or HDR colour space, so it will look flat"),
        Stated.EXIF: (picture.exif, "its EXIF"),
        Stated.XMP: (picture.xmp, "its XMP"),
        Stated.HEADER: (picture.native.get("has coordinates"), "its sky coordinates"),
        Stated.MASK: ("valid" in picture.native.get("tiff", {}), "its mask"),
        Stated.PLANES: (picture.native.get("has planes"), "its planes of errors or flags"),
        Stated.ATTRIBUTES: (picture.native.get("has attributes"), "its attributes"),
    }
    return {kind: words for kind, (value, words) in every.items() if value}


def tell_of_losses(path: Path, pictures: Iterable[Picture], kept: Stated) -> None:
    """Warn of all that `pictures` state, and that `path` does not."""
    lost, left = dict[str, None](), dict[str, None]()
    for picture in pictures:
        lost |= {words: None for kind, words in statements(picture).items() if kind not in kept}
        left |= dict.fromkeys(picture.left_behind)
    if lost:
        notices.warn(
            f"{path}: this format drops what the input stated: {', '.join(lost)}; to keep that, "
            "write the input's own format"
            + ", or a .tif (a .png for an HDR photograph)"
            * (path.suffix != ".tif"),
            UserWarning,
        )
    if left:
        notices.warn(f"{path}: it lacks {' and '.join(left)}; keep the input for that", UserWarning)
