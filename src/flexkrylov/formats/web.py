"""WebP, BMP and GIF, and the frames of an animated PNG, through Pillow."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageSequence

from ..backend.foreign import shown
from ..errors import FileError
from ..forking import exclusive
from .atomic import checked_writes
from .photos import as_rows, check_photo, photo, pillow_keywords, without_cmyk
from .picture import Draft, Format, Picture, Request
from .statements import Stated

#: Lossy WebP does not tell its rounding. Of the steps that were tried, this did well at the
#: qualities 50, 75 and 90 alike.
LOSSY_STEP = 16.0
#: The bytes that decoding takes for a pixel, and for one of each further frame.
DECODING, EACH_FRAME = 32, 12
MAX_SIDES = {".webp": 16383, ".gif": 65535}


def _head(path: Path, count: int) -> bytes:
    with path.open("rb") as file:
        return file.read(count)


def _opened(path: Path) -> Image.Image:
    """Open a whole file. Our limit on the pixels takes the place of Pillow's, which is global."""
    if _head(path, 3) == b"GIF" and not _has_trailer(path.read_bytes()):
        raise FileError(path, "cut short: frames may be missing; copy or export it again")
    with exclusive:
        limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
        try:
            return Image.open(path)
        finally:
            Image.MAX_IMAGE_PIXELS = limit


def _has_trailer(gif: bytes) -> bool:
    """Walk the blocks of a GIF. Pillow takes the end of the file for the end of the animation."""

    def palette(flags: int) -> int:
        return 6 << (flags & 7) if flags & 0x80 else 0

    at = 13 + palette(gif[10])
    while at < len(gif) and (kind := gif[at : at + 1]) != b";":
        if kind not in b",!":  # Padding, which viewers pass over.
            at += 1
            continue
        at += 11 + palette(gif[at + 9]) if kind == b"," else 2
        while at < len(gif) and gif[at]:
            at += 1 + gif[at]
        at += 1
    return at < len(gif)


def step_of_stream(stream: bytes) -> float:
    """Return the step to which a WebP stream has rounded its pixels."""
    return 1.0 if b"VP8L" in stream else LOSSY_STEP


def _read(request: Request) -> Picture:
    image = request.stack.enter_context(_opened(request.path))
    size = image.width * image.height
    request.admit(image.size[::-1], DECODING * size)
    count = getattr(image, "n_frames", 1)
    request.admit((count, *image.size[::-1]), size * (DECODING + EACH_FRAME * (count - 1)))
    frames, durations = [], []
    for frame in ImageSequence.Iterator(image):
        frames.append(shown(frame, keyed_alpha=True).copy())
        durations.append(frame.info.get("duration", 0))
    modes = "".join(frame.mode for frame in frames)
    mode = ("RGB" if "RGB" in modes else "L") + "A" * ("A" in modes)
    pictures = [photo(np.asarray(frame.convert(mode)), image.info) for frame in frames]
    step = step_of_stream(_head(request.path, 1 << 16)) if image.format == "WEBP" else 1.0
    picture = replace(pictures[0], step=step)
    if len(frames) == 1:
        return picture
    timing = {"duration": durations} | {key: image.info[key] for key in {"loop"} & set(image.info)}
    pixels = np.stack([one.pixels for one in pictures])
    return replace(picture, pixels=pixels, axes="T" + picture.axes, native={"animation": timing})


@contextmanager
def _create(path: Path, drafts: Sequence[Draft]) -> Iterator[list[Any]]:
    (picture, dtype), suffix = drafts[0], path.suffix.lower()
    check_photo(path, picture, suffix[1:].upper(), alpha=suffix != ".bmp")
    if max(picture.pixels.shape) > MAX_SIDES.get(suffix, 1 << 31):
        raise FileError(
            path, f"cannot have a side over {MAX_SIDES[suffix]}; write a .png or a .tif"
        )
    pixels = np.empty(picture.pixels.shape, dtype)
    yield [pixels]
    timing = picture.native.get("animation")
    if timing:
        picture = replace(picture, axes=picture.axes[1:])
    rows = (without_cmyk(as_rows(x, picture), picture) for x in (pixels if timing else [pixels]))
    (first, picture), *others = ((Image.fromarray(x), described) for x, described in rows)
    keywords: dict[str, Any] = pillow_keywords(picture) | {"lossless": True, "exact": True}
    if timing:
        keywords |= timing | {"save_all": True, "append_images": [image for image, _ in others]}
        keywords |= {"disposal": 2} if suffix == ".gif" else {}
    with checked_writes(path) as file:
        first.save(file, Image.registered_extensions()[suffix], **keywords)


def _encoding(path: Path, draft: Draft) -> float:
    samples = draft.picture.pixels.shape[-1] if draft.picture.axes.endswith("S") else 1
    return {".webp": 45, ".gif": 16}.get(path.suffix.lower(), 9) / samples


def _kept(path: Path, _: Draft) -> Stated:
    return Stated.PHOTO if path.suffix.lower() == ".webp" else Stated.NOTHING


FORMAT = Format(_read, _create, ("uint8",), encoding=_encoding, only_srgb=True, keeps=_kept)
