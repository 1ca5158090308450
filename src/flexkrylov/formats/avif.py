"""AVIF. Pillow has the metadata but only 8 bits, and imagecodecs has the deeper pixels."""

from __future__ import annotations

import re
import struct
from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import AvifImagePlugin, Image

from ..errors import FileError
from .atomic import checked_writes
from .photos import color_space, photo, pillow_keywords, without_cmyk, writer
from .picture import Draft, Format, Picture, Request
from .statements import Stated

#: The file does not tell its rounding. This is that of a JPEG from a camera, in 8 bits.
STEP = 3.0
QUALITY, SPEED, DEEPEST = 95, 8, 12
#: The bytes that decoding takes for a pixel, in 8 bits and in more.
DECODING = 13, 46


def _read(request: Request) -> Picture:
    data = request.whole_file()
    head = data.partition(b"mdat")[0]
    depths = re.findall(rb"av1C..(.)", head, re.DOTALL)
    with AvifImagePlugin.AvifImageFile(request.path) as image:
        deep = any(flags[0] & 0x40 for flags in depths)
        request.admit(image.size[::-1], image.width * image.height * DECODING[deep])
        if image.n_frames > 1:
            raise FileError(request.path, "is an animation; export its frames, or a WebP")
        info = image.info
    pixels = _cropped(imagecodecs.avif_decode(data), head)
    if pixels.itemsize > 1:
        twelve = any(flags[0] & 0x20 for flags in depths)
        pixels = np.rint(pixels * np.float32(65535 / (4095 if twelve else 1023))).astype(np.uint16)
    stated = re.search(rb"colrnclx\0(.)\0(.)", head, re.DOTALL)
    return replace(
        photo(pixels, info),
        step=STEP * 257 ** (pixels.itemsize - 1),
        cicp=color_space(stated[1][0], stated[2][0]) if stated else None,
    )


def _cropped(pixels: np.ndarray, head: bytes) -> np.ndarray:
    """Return the clean aperture (ISO/IEC 14496-12): a size, and the offset of its centre."""
    if (at := head.find(b"\0\0\0\x28clap")) < 0:
        return pixels
    numbers = struct.unpack_from(">8i", head, at + 8)
    width, height, across, down = (a / b for a, b in zip(numbers[::2], numbers[1::2], strict=True))
    top, left = (pixels.shape[0] - height) / 2 + down, (pixels.shape[1] - width) / 2 + across
    return pixels[max(int(top), 0) : int(top + height), max(int(left), 0) : int(left + width)]


def _encode(path: Path, rows: np.ndarray, picture: Picture) -> None:
    rows, picture = without_cmyk(rows, picture)
    if rows.dtype == np.uint8 and not picture.cicp:
        image, keywords = Image.fromarray(rows), pillow_keywords(picture)
        with checked_writes(path) as file:
            image.save(file, "AVIF", quality=QUALITY, speed=SPEED, subsampling="4:4:4", **keywords)
        return
    deep = np.rint(rows * np.float32((2**DEEPEST - 1) / np.iinfo(rows.dtype).max)).astype(np.uint16)
    primaries, transfer = picture.cicp or (1, 13)
    path.write_bytes(
        imagecodecs.avif_encode(
            deep,
            QUALITY,
            speed=SPEED,
            bitspersample=DEEPEST,
            primaries=primaries,
            transfer=transfer,
        )
    )


def _kept(_: Path, draft: Draft) -> Stated:
    return Stated.COLOR_SPACE if draft.dtype.itemsize > 1 or draft.picture.cicp else Stated.PHOTO


FORMAT = Format(
    _read,
    writer("AVIF", _encode, alpha=True),
    ("uint8", "uint16"),
    encoding=lambda _, draft: 32 if draft.picture.color == "grey" else 15 + draft.dtype.itemsize,
    only_srgb=True,
    keeps=_kept,
)
