"""A PSF from the command line: a model such as `gaussian:2`, or a file."""

from __future__ import annotations

import inspect
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.picture import FileError, Picture
from ..formats.reading import open_picture
from ..formats.text import read_table
from ..imaging.tiling.layout import Layout
from ..operators.blur import checked_psf
from ..psfs.models import MODELS
from ..psfs.preparation import Kernel, prepare
from .axes import channel_axis, layout_for, with_axes

TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".dat")
EXAMPLES = "gaussian:2, disk:5, motion:15,30, moffat:3,2.5, airy:2 or shake:21"


def load_psfs(texts: Sequence[str]) -> list[np.ndarray]:
    """Return the PSFs that `texts` name: one for all channels, or one for each."""
    psfs = []
    for text in texts:
        for values in _load(text):
            try:
                psfs.append(checked_psf(values, values.ndim))
            except ValueError as error:
                raise FileError(Path(text), str(error)) from None
    return psfs


def match(
    path: Path, picture: Picture, psfs: list[np.ndarray], center: Any = None, pedestal: Any = "auto"
) -> tuple[Layout, list[Kernel | None]]:
    """Return the layout of the image in `path`, and a kernel for each channel but alpha."""
    if "Y" not in picture.axes:  # A signal's PSF may have been saved as one row or column.
        psfs = [np.atleast_1d(values.squeeze()) for values in psfs]
    layout = layout_for(path, picture, psfs[0].ndim)
    count = layout.channels - (picture.alpha is not None)
    if len(psfs) not in (1, count):
        raise FileError(
            path,
            f"has {count} channels but the PSF has {len(psfs)}; pass one grey PSF, or one for each",
        )
    kernels: list[Kernel | None] = [
        prepare(values, layout.frame_shape, center, pedestal) for values in psfs
    ]
    kernels *= count // len(kernels)
    if picture.alpha is not None:
        kernels.insert(picture.alpha, None)
    return layout, kernels


def _load(text: str) -> list[np.ndarray]:
    """Return the PSF that `text` names; several if its file has channels that differ."""
    path = Path(text)
    if not path.exists() and (re.match(r"\s*[a-zA-Z]{2,}\s*[:=]", text) or text.lower() in MODELS):
        return [_model(text)]
    if path.suffix.lower() in TEXT_SUFFIXES and path.is_file():
        return [read_table(path)]
    with open_picture(path) as opened:
        picture = with_axes(path, opened)
        pixels, axis = picture.whole(), channel_axis(picture)
    channels = [pixels] if axis is None else list(np.moveaxis(pixels, axis, 0))
    if picture.alpha is not None:
        opacity = channels.pop(picture.alpha) / picture.limits[1]
        channels = [channel * opacity for channel in channels]
    if picture.color == "cmyk":
        raise FileError(path, "is CMYK; save the PSF as a grey image")
    while channels[0].ndim > 2 and len(channels[0]) == 1:
        channels = [channel[0] for channel in channels]
    return channels[:1] if all(np.array_equal(channels[0], c) for c in channels) else channels


def _model(text: str) -> np.ndarray:
    name, _, rest = text.replace("=", ":").partition(":")
    model = MODELS.get(name.strip().lower())
    if model is None:
        raise ValueError(f"the PSF {text!r} is neither a file nor a model; models are {EXAMPLES}")
    try:
        numbers = [
            int(part) if part.strip().isdecimal() else float(part) for part in rest.split(",")
        ]
        inspect.signature(model).bind(*numbers)
    except (TypeError, ValueError):
        names = ",".join(inspect.signature(model).parameters).upper()
        raise ValueError(
            f"cannot read the PSF {text!r}; write {model.__name__}:{names}, as in {EXAMPLES}"
        ) from None
    try:
        return model(*numbers)
    except (TypeError, ValueError) as error:
        raise ValueError(f"in the PSF {text!r}, {error}") from None
