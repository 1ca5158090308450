"""JPEG, through Pillow."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .atomic import checked_writes
from .photos import as_rows, check_photo, photo, pillow_keywords
from .picture import Draft, Format, Picture, Request

#: High, and with no chroma subsampling: the detail that was just recovered should survive.
QUALITY = 95
#: A segment of metadata cannot be longer than this.
MAX_SEGMENT = 65500


def _read(request: Request) -> Picture:
    from PIL.JpegImagePlugin import jpeg_factory

    # Not `Image.open`, whose own limit on the pixels cannot be set for one call.
    with jpeg_factory(request.path) as image:  # type: ignore[arg-type]
        # A stereo pair has two pictures. A phone's previews and gain maps are not pictures.
        entries = getattr(image, "mpinfo", {}).get(0xB002, ())
        views = ["Multi-Frame" in entry["Attribute"]["MPType"] for entry in entries]
        numbers = (0, *(n for n, view in enumerate(views) if n and view))
        image.seek(number := request.choose(numbers))
        request.admit(image.size[::-1], streamed=False)
        picture = photo(np.asarray(image), image.info, cmyk=image.mode == "CMYK")
        # A blurred picture has only low frequencies, so that is where the error of JPEG lies,
        # out of sight of the noise estimate.
        table = np.reshape(next(iter(image.quantization.values())), (8, 8))
        return replace(picture, step=float(table[:3, :3].mean()), number=number, numbers=numbers)


@contextmanager
def _create(path: Path, drafts: Sequence[Draft]) -> Iterator[list[Any]]:
    from PIL import Image

    ((picture, dtype),) = drafts
    check_photo(path, picture, "JPEG", alpha=False)
    pixels = np.empty(picture.pixels.shape, dtype)
    yield [pixels]
    rows = as_rows(pixels, picture)
    mode = "L" if rows.ndim == 2 else "CMYK" if picture.color == "cmyk" else "RGB"
    image = Image.frombytes(mode, rows.shape[1::-1], rows.data)
    extras = {
        k: v
        for k, v in pillow_keywords(picture).items()
        if k == "icc_profile" or len(v) < MAX_SEGMENT
    }
    with checked_writes(path) as file:
        image.save(file, "JPEG", quality=QUALITY, subsampling=0, **extras)


FORMAT = Format(_read, _create, ("uint8",), streams=False, only_srgb=True)
