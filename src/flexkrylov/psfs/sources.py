"""What a PSF that is named by a text means: a model, a file, or a way to find one."""

from __future__ import annotations

import inspect
import math
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import FileError, InputError, InputValueError
from ..formats import axes, memory, reading, registry, text
from ..operators.blur import checked_psf
from .models import MODELS

EXAMPLES = "gaussian:2, disk:5, motion:15,30, moffat:3,2.5, airy:2, mtf:0.25 or shake:21"
#: The ways to find a PSF, and the keywords that each takes; the first three may go by order.
OPTICS = ("na", "wavelength", "index", "sample_index", "depth")
FINDERS = {
    "auto": (),
    "points": (),
    "edge": (),
    "widefield": OPTICS,
    "confocal": (*OPTICS, "pinhole", "excitation"),
}
#: Those that look at the pixels.
IN_THE_IMAGE = ("auto", "points", "edge")
#: What it takes for each entry to centre and trim a PSF, and to look for its pedestal.
PREPARING_BYTES = 64


@dataclass(frozen=True, eq=False)
class Source:
    """A PSF as it was given, before it meets an image."""

    name: str
    #: An array or a `Field`; None if it is still to be found.
    values: Any = None
    #: One of `FINDERS`, and its keywords.
    finder: str = ""
    keywords: dict[str, float] = field(default_factory=dict)
    #: As `Picture.bottom_up`. An array has the order of its image, whatever that is.
    bottom_up: bool | None = None
    #: Whether it is a FITS file that does not state its order, and so has that of a FITS image.
    follows_fits: bool = False
    #: The size of a pixel along each axis in µm, where known.
    steps: tuple[float | None, ...] = ()
    #: As in a `Picture`.
    arcseconds: tuple[float, ...] = ()
    oversampling: float = 1.0
    is_model: bool = False
    #: Whether the user named no PSF, and this stands in for one.
    is_default: bool = False


def is_name(psf: Any) -> bool:
    """Say whether `psf` is a text or a path, and not the PSF itself."""
    return isinstance(psf, str | os.PathLike)


def named(psf: str | os.PathLike[str], *, whole: bool = False) -> list[Source]:
    """Return the PSF that `psf` names; several if its file has channels that differ.

    With `whole`, the axes of a bare array are not guessed at: it is a field.
    """
    name = os.fspath(psf)
    word = re.match(r"\s*([a-zA-Z]{2,})\s*([:=]|$)", name)
    known = word and (word[2] or word[1].lower() in (*MODELS, *FINDERS))
    if word and known and not os.path.isfile(name):
        return [_worded(name, word[1].lower(), name[word.end() :])]
    path = reading.split_name(name)[0]
    if os.path.isfile(path) and registry.by_content(path) is None and text.is_text(path):
        sources = [Source(name, text.read_table(path), bottom_up=False)]
    else:
        sources = _in_file(name, path, whole)
    for source in sources:
        try:
            checked_psf(source.values, source.values.ndim)
        except InputError as error:
            raise FileError(path, str(error)) from None
    return sources


def _in_file(name: str, path: Path, whole: bool) -> list[Source]:
    with reading.open_one(name) as opened:
        picture = opened if whole and not opened.axes else axes.with_axes(path, opened)
        size = PREPARING_BYTES * math.prod(picture.pixels.shape)
        memory.require(path, size, "preparing", "crop the PSF")
        pixels, axis = picture.whole(), axes.channel_axis(picture)
    if picture.color == "cmyk":
        raise FileError(path, "is CMYK; save the PSF as a grey image")
    if whole and ("fits" in picture.native or pixels.ndim > 3):  # Nodes, and not colours.
        axis = None
    pixels = (
        pixels
        if picture.mask is None
        else np.where(picture.mask[tuple(slice(0, n) for n in pixels.shape)], 0, pixels)
    )
    channels = [pixels] if axis is None else list(np.moveaxis(pixels, axis, 0))
    if picture.alpha is not None:
        opacity = channels.pop(picture.alpha) / picture.limits[1]
        channels = [channel * opacity for channel in channels]
    while channels[0].ndim > 2 and len(channels[0]) == 1 and not whole:
        channels = [channel[0] for channel in channels]
    if all(np.array_equal(channels[0], channel) for channel in channels):
        del channels[1:]
    steps = axes.steps_along(picture, axes.spatial_axes(picture))
    follows = picture.native.get("row order stated") is False
    return [
        Source(
            name,
            c,
            bottom_up=picture.bottom_up,
            follows_fits=follows,
            steps=steps,
            arcseconds=picture.arcseconds,
            oversampling=picture.oversampling,
        )
        for c in channels
    ]


def _worded(name: str, word: str, rest: str) -> Source:
    if word not in (*MODELS, *FINDERS):
        raise InputValueError(
            f"the PSF {name!r} is neither a file nor a model; models are {EXAMPLES}, and "
            f"{', '.join(FINDERS)} find one"
        )
    names = FINDERS[word] if word in FINDERS else tuple(inspect.signature(MODELS[word]).parameters)
    try:
        numbers, keywords = _arguments(rest)
        if word in FINDERS:
            if len(numbers) > min(len(names), 3) or not set(keywords) <= set(names):
                raise TypeError
            return Source(
                name, finder=word, keywords=dict(zip(names, numbers, strict=False)) | keywords
            )
        if not numbers and not keywords:
            raise TypeError
        inspect.signature(MODELS[word]).bind(*numbers, **keywords)
    except (TypeError, ValueError):
        listed = [n.upper() for n in names if n != "fwhm"][: 3 if word in FINDERS else None]
        form = f"{word}:{','.join([*listed, *(f'[{n}=N]' for n in names[len(listed) :])])}".rstrip(
            ":"
        )
        raise InputValueError(
            f"cannot read the PSF {name!r}; write {form}, as in {EXAMPLES}"
        ) from None
    try:
        return Source(name, MODELS[word](*numbers, **keywords), bottom_up=False, is_model=True)
    except InputError as error:
        raise InputValueError(f"in the PSF {name!r}, {error}") from None


def _arguments(rest: str) -> tuple[list[float], dict[str, float]]:
    """Read numbers such as `3, 2.5` or `fwhm=3, beta=2.5`."""
    numbers, keywords = [], {}
    for part in rest.split(",") if rest.strip() else ():
        key, _, digits = (x.strip() for x in part.rpartition("="))
        value = int(digits) if digits.isdecimal() else float(digits)
        if key:
            keywords[key.lower().replace("-", "_")] = value
        else:
            numbers.append(value)
    return numbers, keywords
