"""JPEG, through Pillow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from .atomic import checked_writes
from .photos import photo, pillow_keywords, writer
from .picture import Format, Picture, Request
from .statements import Stated

#: High, and with no chroma subsampling: the detail that was just recovered should survive.
QUALITY = 95
#: A segment of metadata cannot be longer than this.
MAX_SEGMENT = 65500
#: The bytes that decoding takes for a pixel, in grey and in colour.
DECODING = 4, 13


def _read(request: Request) -> Picture:
    from PIL.JpegImagePlugin import jpeg_factory

    # Not `Image.open`, whose own limit on the pixels cannot be set for one call.
    with jpeg_factory(request.path) as image:  # type: ignore[arg-type]
        # A stereo pair has two pictures. A phone's previews and gain maps are not pictures.
        entries = getattr(image, "mpinfo", {}).get(0xB002, ())
        views = ["Multi-Frame" in entry["Attribute"]["MPType"] for entry in entries]
        numbers = (0, *(n for n, view in enumerate(views) if n and view))
        image.seek(number := request.choose(numbers))
        request.admit(image.size[::-1], image.width * image.height * DECODING[image.mode != "L"])
        picture = photo(np.asarray(image), image.info, cmyk=image.mode == "CMYK")
        step = rounding_step(next(iter(image.quantization.values())))
        return replace(picture, step=step, number=number, numbers=numbers)


def rounding_step(table: Sequence[int]) -> float:
    """Return the step to which a quantisation table, row by row, rounds a blurred picture.

    Such a picture has only low frequencies, so that is where the error of JPEG lies.
    """
    return float(np.reshape(table, (8, 8))[:3, :3].mean())


def step_of_stream(stream: bytes) -> float | None:
    """Return the `rounding_step` of the first table in a JPEG stream, if that has one."""
    from PIL.JpegImagePlugin import zigzag_index

    if (at := stream.find(b"\xff\xdb")) < 0 or len(stream) < at + 69:
        return None
    dtype = np.dtype(">u2" if stream[at + 4] >> 4 else "u1")
    table = np.frombuffer(stream[at + 5 :].ljust(128, b"\1"), dtype, 64)
    return rounding_step(table[list(zigzag_index)].tolist())


def _encode(path: Path, rows: np.ndarray, picture: Picture) -> None:
    from PIL import Image

    mode = "L" if rows.ndim == 2 else "CMYK" if picture.color == "cmyk" else "RGB"
    image = Image.frombytes(mode, rows.shape[1::-1], rows.data)
    extras = {
        k: v
        for k, v in pillow_keywords(picture).items()
        if k == "icc_profile" or len(v) < MAX_SEGMENT
    }
    with checked_writes(path) as file:
        image.save(file, "JPEG", quality=QUALITY, subsampling=0, **extras)


FORMAT = Format(
    _read,
    writer("JPEG", _encode, alpha=False),
    ("uint8",),
    encoding=2.5,
    only_srgb=True,
    keeps=Stated.PHOTO,
)
