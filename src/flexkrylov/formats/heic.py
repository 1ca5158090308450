"""HEIC, as phones write it, through pillow-heif. It is only read."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..checks import import_extra
from .photos import color_space, photo
from .picture import Format, Picture, Request

#: The file does not tell its rounding. This is that of a JPEG from a camera, in 8 bits.
STEP = 3.0


def _read(request: Request) -> Picture:
    heif = import_extra("pillow_heif", "heic", "a HEIC file")
    file = heif.open_heif(request.path, convert_hdr_to_8bit=False)
    numbers = sorted(range(len(file)), key=lambda n: n != file.primary_index)
    image = file[number := request.choose(numbers)]
    request.admit(
        image.size[::-1], image.size[0] * image.size[1] * (26 if "16" in image.mode else 14)
    )
    pixels, info = np.array(image), dict(image.info)
    heif.set_orientation(info)  # The decoder has turned the pixels already.
    step = STEP * 257 ** (pixels.itemsize - 1)
    picture = replace(photo(pixels, info), step=step, number=number, numbers=tuple(numbers))
    picture = replace(picture, premultiplied=image.premultiplied_alpha)
    if stated := info.get("nclx_profile"):
        cicp = color_space(stated["color_primaries"], stated["transfer_characteristics"])
        picture = replace(picture, cicp=cicp)
    return picture


FORMAT = Format(_read, None)
