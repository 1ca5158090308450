"""What the formats of photographs share: orientation, metadata, and rows of samples."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import FileError
from .picture import Draft, Picture, limits_of

ORIENTATION_TAG = 274
#: What a phone appends to a photograph, by how the XMP tells of it; and all that it says of them.
ATTACHED = {
    r"""(MotionPhoto|MicroVideo)(=["']|>)1""": "the motion photo's video",
    r"hdrgm:Version": "the HDR gain map",
}
CLAIM = (
    rb"(?:\w+:(?:MotionPhoto|MicroVideo)\w*|hdrgm:\w+|G?Container:Directory|xmpNote:HasExtendedXMP)"
)
CLAIMS = rb"""\s%s=("[^"]*"|'[^']*')|<(%s)\b[^>]*?(/>|>.*?</\2>)""" % (CLAIM, CLAIM)


def upright(pixels: np.ndarray, orientation: object, y: int = 0) -> np.ndarray:
    """Turn stored pixels, whose rows run along axis `y`, as the EXIF `orientation` says."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(y, y + 1)
    if orientation in (3, 4, 7, 8):
        pixels = np.flip(pixels, y)
    if orientation in (2, 3, 6, 7):
        pixels = np.flip(pixels, y + 1)
    return pixels


def photo(pixels: np.ndarray, info: dict[Any, Any], *, cmyk: bool = False) -> Picture:
    """Return the picture for decoded `pixels` and Pillow's `info` on them."""
    from PIL import Image

    exif, dpi = info.get("exif"), info.get("dpi")
    if exif:
        tags = Image.Exif()
        try:
            tags.load(exif)
            if (orientation := tags.get(ORIENTATION_TAG, 1)) != 1:
                pixels = upright(pixels, orientation)
                dpi = dpi[::-1] if dpi and orientation in (5, 6, 7, 8) else dpi
                tags[ORIENTATION_TAG] = 1
                exif = tags.tobytes()
        except Exception:  # Pillow raises many types for broken EXIF, which viewers ignore too.
            exif = None
    samples, xmp = pixels.shape[2] if pixels.ndim == 3 else 1, as_text(info.get("xmp") or "")
    return Picture(
        pixels,
        "YXS"[: pixels.ndim],
        "cmyk" if cmyk else "rgb" if samples >= 3 else "grey",
        samples - 1 if samples in (2, 4) and not cmyk else None,
        icc=info.get("icc_profile"),
        exif=exif,
        dpi=dpi and (float(dpi[0]), float(dpi[1])),
        xmp=upright_xmp(info.get("xmp")),
        description=as_text(info.get("comment", "")),
        left_behind=tuple(words for mark, words in ATTACHED.items() if re.search(mark, xmp)),
    )


def upright_xmp(xmp: bytes | str | None) -> bytes | None:
    """Return an XMP packet with no orientation, which has been applied, and nothing attached."""
    packet = re.sub(
        CLAIMS, b"", xmp.encode() if isinstance(xmp, str) else xmp or b"", flags=re.DOTALL
    )
    return re.sub(rb"""(tiff:Orientation(=["']|>))\d""", rb"\g<1>1", packet) if packet else None


def color_space(primaries: int, curve: int) -> tuple[int, int] | None:
    """Return `Picture.cicp` for these numbers of ITU-T H.273, in which 2 is "not stated"."""
    usual = primaries in (1, 2, 5, 6) and curve in (1, 2, 6, 13)
    return None if usual else (1 if primaries == 2 else primaries, 13 if curve == 2 else curve)


def as_text(value: bytes | str) -> str:
    """Decode a header's text, which is UTF-8 or else from an older Windows."""
    try:
        return value if isinstance(value, str) else value.decode()
    except UnicodeDecodeError:
        return bytes(value).decode("cp1252", "replace")  # type: ignore[arg-type]


def pillow_keywords(picture: Picture) -> dict[str, Any]:
    """Return the metadata of `picture` as the keywords of Pillow's `save`."""
    extras = {"icc_profile": picture.icc, "exif": picture.exif, "dpi": picture.dpi}
    extras |= {"xmp": picture.xmp, "comment": picture.description.encode()}
    return {name: value for name, value in extras.items() if value}


def check_photo(path: Path, picture: Picture, name: str, *, alpha: bool) -> None:
    """Refuse a picture that the format `name` cannot hold."""
    sizes = dict(zip(picture.axes, picture.pixels.shape, strict=True))
    samples = sizes.get("S", sizes.get("C", 1))
    frames = np.prod(picture.pixels.shape) // (sizes.get("Y", 1) * sizes["X"] * samples)
    if (frames > 1 and not (alpha and "animation" in picture.native)) or (
        samples not in (1, 3)
        and picture.alpha != samples - 1
        and (samples != 4 or picture.color == "grey")
    ):
        raise FileError(
            path, f"{name} cannot hold an image of shape {picture.pixels.shape}; write a .tif"
        )
    if picture.alpha is not None and not alpha:
        raise FileError(path, f"{name} cannot keep the alpha channel; write a .png or a .tif")


def as_rows(pixels: np.ndarray, picture: Picture) -> np.ndarray:
    """Return `pixels`, which passed `check_photo`, with the shape (Y, X) or (Y, X, samples)."""
    order = sorted(range(pixels.ndim), key=lambda i: "YXCS".find(picture.axes[i]))
    sizes = dict(zip(picture.axes, pixels.shape, strict=True))
    rows = pixels.transpose(order).reshape(sizes.get("Y", 1), sizes["X"], -1)
    return np.ascontiguousarray(rows[..., 0] if rows.shape[2] == 1 else rows)


def without_cmyk(rows: np.ndarray, picture: Picture) -> tuple[np.ndarray, Picture]:
    """Turn inks into RGB, for a format that has none."""
    if picture.color != "cmyk":
        return rows, picture
    white = limits_of(rows.dtype)[1]
    light = (white - rows[..., :3].astype(np.float32)) * (1 - rows[..., 3:4] / np.float32(white))
    rgb = np.concatenate([light.round().astype(rows.dtype), rows[..., 4:]], axis=2)
    return rgb, replace(picture, color="rgb", icc=None)


def writer(name: str, encode: Callable[[Path, np.ndarray, Picture], None], *, alpha: bool) -> Any:
    """Return a `Format`'s `create`, which gathers one photograph and gives its rows to `encode`."""

    @contextmanager
    def create(path: Path, drafts: Sequence[Draft]) -> Iterator[list[np.ndarray]]:
        ((picture, dtype),) = drafts
        check_photo(path, picture, name, alpha=alpha)
        pixels = np.empty(picture.pixels.shape, dtype)
        yield [pixels]
        encode(path, as_rows(pixels, picture), picture)

    return create
