"""JPEG, through Pillow."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .photos import as_rows, check_photo, photo
from .picture import Format, Picture, Request

#: High, and with no chroma subsampling: the detail that was just recovered should survive.
QUALITY = 95


def _read(request: Request) -> Picture:
    from PIL.JpegImagePlugin import JpegImageFile

    # Not `Image.open`, whose own limit on the pixels cannot be set for one call.
    with JpegImageFile(request.path) as image:
        request.admit(image.size[::-1], streamed=False)
        picture = photo(np.asarray(image), image.info, cmyk=image.mode == "CMYK")
        # A blurred picture has only low frequencies, so that is where the error of JPEG lies,
        # out of sight of the noise estimate.
        table = np.reshape(next(iter(image.quantization.values())), (8, 8))
        return replace(picture, step=float(table[:3, :3].mean()))


@contextmanager
def _create(path: Path, picture: Picture, dtype: np.dtype[Any]) -> Iterator[np.ndarray]:
    from PIL import Image

    check_photo(path, picture, "JPEG", alpha=False)
    pixels = np.empty(picture.pixels.shape, dtype)
    yield pixels
    rows = as_rows(pixels, picture)
    mode = "L" if rows.ndim == 2 else "CMYK" if picture.color == "cmyk" else "RGB"
    image = Image.frombytes(mode, rows.shape[1::-1], rows.data)
    extras = {"icc_profile": picture.icc, "exif": picture.exif, "dpi": picture.dpi}
    image.save(
        path, "JPEG", quality=QUALITY, subsampling=0, **{k: v for k, v in extras.items() if v}
    )


FORMAT = Format(_read, _create, ("uint8",), streams=False)
