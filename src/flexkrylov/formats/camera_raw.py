"""A camera's raw file, developed by rawpy into linear light. It is only read."""

from __future__ import annotations

import contextlib
import io
import math
from dataclasses import replace
from typing import Any

import numpy as np
import tifffile
from PIL import Image

from ..checks import import_extra
from ..errors import FileError
from .picture import Format, Picture, Request
from .tiff import exif, structure

#: Demosaicing spreads a sample's noise over its neighbours, out of sight of the noise estimate. To
#: a deblurring it then counts as white noise this many times as large.
SPREAD = 1.5
#: The bytes that LibRaw takes for a pixel: 2 of the mosaic, 8 of its image, and 6 twice of ours.
DEVELOPING, HALF_SIZE = 24, 8


def _read(request: Request) -> Picture:
    rawpy = import_extra("rawpy", "raw", "a camera's raw file")
    if request.path.suffix.lower() == ".dng":  # LibRaw does not miss its last few bytes.
        with tifffile.TiffFile(request.path) as tiff:
            structure.check_whole(request.path, tiff)
    linear = {"gamma": (1, 1), "no_auto_bright": True, "output_bps": 16, "use_camera_wb": True}
    linear["adjust_maximum_thr"] = 0  # Or white would be the frame's own brightest pixel.

    def developed(**keywords: bool) -> np.ndarray:
        with request.path.open("rb") as file, rawpy.imread(file) as raw:
            shape = raw.sizes.height, raw.sizes.width
            request.admit(shape, math.prod(shape) * (HALF_SIZE if keywords else DEVELOPING))
            return np.asarray(raw.postprocess(**linear, **keywords))

    try:
        pixels, samples = developed(), developed(half_size=True)
    except rawpy.LibRawError as error:
        raise FileError(
            request.path,
            f"is not a raw file that rawpy can develop ({error}); export it as a 16-bit TIFF",
        ) from error
    corners = [samples[i:, j:][:-1:4, :-1:4].astype(np.float32) for i in (0, 1) for j in (0, 1)]
    a, b, c, d = (x[: len(corners[-1]), : corners[-1].shape[1]] for x in corners)
    noise = float(np.median(abs(a - b - c + d))) / (2 * 0.6745)
    step = max(math.sqrt(12) * SPREAD * noise * (samples.shape != pixels.shape), 1.0)
    grey, tags = pixels.shape[2] == 1, _exif(request, rawpy)
    picture = Picture(pixels[..., 0], "YX") if grey else Picture(pixels, "YXS", "rgb")
    left = () if tags is not None else ("the raw file's EXIF",)
    return replace(picture, step=step, linear=True, exif=tags or None, left_behind=left)


def _exif(request: Request, rawpy: Any) -> bytes | None:
    """Return the EXIF of a raw file that is built as a TIFF, or else that of its preview."""
    with contextlib.suppress(tifffile.TiffFileError), tifffile.TiffFile(request.path) as tiff:
        return exif.read(tiff, tiff.pages.first) or b""
    with (
        contextlib.suppress(rawpy.LibRawError, OSError, TypeError),
        request.path.open("rb") as file,
        rawpy.imread(file) as raw,
    ):
        found = exif.entries(Image.open(io.BytesIO(raw.extract_thumb().data)).info.get("exif"))
        return exif.packed(found) if found else None
    return None


FORMAT = Format(_read, None)
