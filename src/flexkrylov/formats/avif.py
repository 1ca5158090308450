"""AVIF. Pillow has the metadata but only 8 bits, and imagecodecs has the deeper pixels."""

from __future__ import annotations

import re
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


def _read(request: Request) -> Picture:
    with AvifImagePlugin.AvifImageFile(request.path) as image:
        request.admit(image.size[::-1], streamed=False)
        if image.n_frames > 1:
            raise FileError(request.path, "is an animation; export its frames, or a WebP")
        info = image.info
    data = request.path.read_bytes()
    pixels, head = imagecodecs.avif_decode(data), data.partition(b"mdat")[0]
    if pixels.itemsize > 1:
        twelve = any(flags[0] & 0x20 for flags in re.findall(rb"av1C..(.)", head, re.DOTALL))
        pixels = np.rint(pixels * np.float32(65535 / (4095 if twelve else 1023))).astype(np.uint16)
    stated = re.search(rb"colrnclx\0(.)\0(.)", head, re.DOTALL)
    return replace(
        photo(pixels, info),
        step=STEP * 257 ** (pixels.itemsize - 1),
        cicp=color_space(stated[1][0], stated[2][0]) if stated else None,
    )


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
    streams=False,
    only_srgb=True,
    keeps=_kept,
)
