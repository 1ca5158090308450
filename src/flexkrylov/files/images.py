"""The images of one file, each with its PSF."""

from __future__ import annotations

import math
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from .. import notices
from ..backend import devices
from ..errors import FileError, InputError, InputValueError
from ..formats import alpha, axes
from ..formats.picture import Picture
from ..imaging import psf_choice
from ..imaging.options import Options
from ..imaging.subject import Subject
from ..imaging.tiling.layout import Layout
from ..psfs.kernel import Kernel
from . import mosaic, opening
from .batch import Batch
from .opening import Name

#: A compressed TIFF is decoded whole if it takes at most this share of the memory.
DECODED_SHARE = 0.1

#: A picture as the subject of a deblurring, or with the reason that it cannot be one.
Opened = tuple[Picture, Subject | InputError]


@dataclass(frozen=True, eq=False)
class Image:
    """One image of a file, with its PSF. One that has no kernel is only copied."""

    picture: Picture
    subject: Subject
    kernels: list[Kernel | None]
    origin: str
    options: Options


def images_in(stack: ExitStack, batch: Batch, name: Name) -> tuple[Path, list[Opened]]:
    """Open the images of a file."""
    f, memory = batch.files, batch.max_memory or devices.free_memory(np.empty(0))
    path, pictures = opening.open_all(stack, name, f.image, f.max_pixels, DECODED_SHARE * memory)
    opened: list[Opened] = []
    device = batch.device_for(sum(math.prod(picture.pixels.shape) for picture in pictures))
    for picture in pictures:
        try:
            rank = psf_choice.rank(batch.sources_for(picture)[0], batch.choices)
            named, subject = opening.subject_of(path, picture, rank, f.axes, f.channel_axis)
            subject = opening.masked(stack, subject, f.mask, f.max_pixels)
            subject = opening.with_errors(stack, named, subject, f.noise, f.max_pixels)
            curved = batch.options.linear_light and not picture.linear
            light = {"linear": picture.linear, "white": picture.limits[1] if curved else None}
            opened.append((named, replace(subject, device=device, **light)))  # type: ignore[arg-type]
        except InputError as error:
            opened.append((picture, error))
    return path, opened


def with_psfs(batch: Batch, path: Path, opened: list[Opened]) -> list[Image]:
    """Match the PSF to each image, or find it there.

    One that the options do not fit, such as a volume's overview, is copied if they fit another.
    """
    of_its_own = not all(picture.is_companion for picture, _ in opened)
    matches = [
        InputValueError("it is a label or a preview")
        if picture.is_companion and of_its_own
        else _matched(batch, picture, subject)
        for picture, subject in opened
    ]
    if isinstance(first := matches[0], InputError) and not any(
        isinstance(match, Image) for match in matches
    ):
        raise first if isinstance(first, FileError) else FileError(path, str(first))
    images = []
    for (picture, _), match in zip(opened, matches, strict=True):
        if isinstance(match, Image):
            images.append(match)
            continue
        reason = str(match).removeprefix(f"{path}: ").partition(";")[0]
        notices.warn(f"{path}: its image {picture.number} is copied, not deblurred: {reason}")
        shape = picture.pixels.shape
        subject = Subject(picture.pixels, Layout(shape, tuple(range(len(shape)))[-3:]))
        images.append(Image(axes.with_axes(path, picture), subject, [None], "", batch.options))
    return images


def _matched(batch: Batch, picture: Picture, subject: Subject | InputError) -> Image | InputError:
    if isinstance(subject, InputError):
        return subject
    if batch.sources[0].is_default and not picture.is_photograph:
        return InputValueError(
            "is no photograph, so its PSF must be named; pass --psf points for stars or beads, "
            "widefield or confocal for a microscope, edge or mtf:0.25 for a map or a scan, auto "
            "for a photograph, or a PSF file"
        )
    finds = any(source.finder for source in batch.sources)
    try:
        options = _options(batch, picture, subject)
        seen = mosaic.balanced(subject) if picture.mosaic and finds else subject
        kernels, origin = psf_choice.kernels_for(batch.sources_for(picture), seen, batch.choices)
    except InputError as error:
        return error
    # GDAL gives that label to the fourth band of any map of bytes.
    if picture.geo and picture.alpha is not None and alpha.is_mostly_translucent(picture):
        notices.warn(
            f"band {picture.alpha + 1} is labelled as alpha, so it is only copied; if it is a "
            f"picture, such as the near infrared, pass --axes {picture.axes.replace('S', 'C')}",
            UserWarning,
        )
    return Image(picture, subject, kernels, origin, options)


def _options(batch: Batch, picture: Picture, subject: Subject) -> Options:
    """Return the options with what the file declares."""
    declared = picture.is_of_sky_or_cells or psf_choice.is_of_sky_or_cells(batch.sources)
    is_relative = subject.errors is picture.errors and picture.errors_are_relative
    return replace(
        batch.options.settled(len(subject.layout.spatial), of_sky_or_cells=declared),
        noise_is_mapped=subject.errors is not None and not is_relative,
        linear_light=batch.options.linear_light and not picture.linear,
    )
