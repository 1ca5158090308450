"""A file's picture as the subject of a deblurring, and `read_image`."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import notices
from ..backend import arrays, foreign
from ..errors import FileError, InputError, InputValueError
from ..formats import axes as file_axes
from ..formats import memory, reading
from ..formats.lazy import Lazy
from ..formats.picture import Picture
from ..imaging.arguments import errors_for, is_map, layout_of, mask_for
from ..imaging.subject import Subject, Transparent
from ..imaging.tiling.layout import Layout
from ..psfs.sources import is_name

Name = str | os.PathLike[str]

#: The noise of rounding to integers. A smaller `--noise` cannot be meant in an integer's units.
ROUNDING_NOISE = 1 / math.sqrt(12)


@dataclass(frozen=True, eq=False)
class ImageFile:
    """What `read_image` returns.

    Attributes
    ----------
    pixels
        A NumPy array in the file's own dtype, as a viewer shows it: with the top row first.
    axes
        A letter for each axis: Z, Y and X for space, T for time, C for channels, and S for the
        samples of a colour.
    spacing
        The size of a pixel in µm along each of Z, Y and X that is in `axes`, in that order; None
        unless the file gives them all.
    """

    pixels: np.ndarray
    axes: str
    spacing: tuple[float, ...] | None


def read_image(path: Name, *, image: int | None = None, max_pixels: int | None = None) -> ImageFile:
    """Read an image in any of the formats that `deblur_file` reads.

    Parameters
    ----------
    path
        The file. `"file.fits[2]"` names one of its images.
    image
        Which image, of a file that has several. With none chosen, a warning says so.
    max_pixels
        Accept a file with up to this many pixels.
    """
    with reading.open_one(
        path if image is None else f"{os.fspath(path)}[{image}]", max_pixels
    ) as opened:
        picture = file_axes.with_axes(Path(path), opened)
        pixels, spatial = picture.whole(), file_axes.spatial_axes(picture)
    if picture.bottom_up and "Y" in picture.axes:
        pixels = np.flip(pixels, picture.axes.index("Y")).copy()
    letters = list(picture.axes)
    if len(spatial) == 3:
        letters[spatial[0]] = "Z"
    steps = file_axes.steps_along(picture, spatial)
    return ImageFile(pixels, "".join(letters), tuple(filter(None, steps)) if all(steps) else None)


def open_all(
    stack: ExitStack,
    name: Name,
    image: int | None,
    max_pixels: int | None,
    max_bytes: float = math.inf,
) -> tuple[Path, list[Picture]]:
    """Return a file's path and all its pictures, or only the one that is chosen."""
    path, chosen = reading.split_name(name)
    chosen = image if chosen is None else chosen
    pictures = [stack.enter_context(reading.open_picture(path, max_pixels, max_bytes, chosen))]
    for number in pictures[0].numbers[1:] if chosen is None else ():
        share = max_bytes / len(pictures[0].numbers)
        pictures.append(stack.enter_context(reading.open_picture(path, max_pixels, share, number)))
    return path, pictures


def subject_of(
    path: Path,
    picture: Picture,
    rank: int | None,
    axes: str | Sequence[int] | None,
    channel_axis: int | None = None,
) -> tuple[Picture, Subject]:
    """Return `picture` with letters for its axes, and as the subject of a PSF with `rank` axes."""
    if axes is None and rank == 3 and picture.native.get("may be a volume"):
        axes = picture.axes.replace("S", "Z")
    picture = file_axes.with_axes(path, picture, axes if isinstance(axes, str) else None)
    spatial, channel = file_axes.spatial_axes(picture), file_axes.channel_axis(picture)
    if channel_axis is not None or not isinstance(axes, str | None):
        indices = None if isinstance(axes, str) else axes
        layout = layout_of(
            picture.pixels, channel if channel_axis is None else channel_axis, indices
        )
    elif rank is None:
        wide = [axis for axis in spatial[:-2] if picture.pixels.shape[axis] > 1] + spatial[-2:]
        layout = Layout(picture.pixels.shape, tuple(sorted(wide)), channel)
    elif rank > len(spatial) > 1:
        raise FileError(
            path,
            f"has the axes {picture.axes} {picture.pixels.shape}, too few in space for a PSF with "
            f"{rank}; pass a PSF with fewer axes, name the image's with --axes (such as ZYX), or "
            "pass --psf-grid for a field of PSFs",
        )
    else:
        layout = Layout(picture.pixels.shape, tuple(sorted(spatial[-rank:])), channel)
    return picture, Subject(
        picture.pixels,
        layout,
        picture.mask,
        picture.alpha,
        file_axes.steps_along(picture, layout.spatial),
        picture.optics,
        picture.bottom_up,
        "fits" in picture.native,
        arcseconds=picture.arcseconds,
    )


def masked(stack: ExitStack, subject: Subject, mask: Any, max_pixels: int | None) -> Subject:
    """Return `subject` with `mask`, a file or an array, and its transparent pixels left out too."""
    if is_name(mask):
        picture = stack.enter_context(reading.open_one(mask, max_pixels))
        mask = _plane_in(picture, Path(mask), subject, mask_for)
    elif mask is not None:
        mask = arrays.to_host(mask_for(foreign.unwrapped(mask)[0], subject.layout))
    if mask is not None and subject.mask is not None:
        own, given = subject.mask, mask
        mask = Lazy(subject.layout.shape, np.dtype(bool), lambda key: own[key] | (given[key] != 0))
    subject = subject if mask is None else replace(subject, mask=mask)
    return subject if subject.alpha is None else replace(subject, mask=Transparent(subject))


def with_errors(
    stack: ExitStack, picture: Picture, subject: Subject, noise: Any, max_pixels: int | None
) -> Subject:
    """Return `subject` with the map that `noise` is or names; with no `noise`, the file's own."""
    if is_noise_file(noise):
        given = stack.enter_context(reading.open_one(noise, max_pixels))
        if given.errors is not None and not given.errors_are_relative:  # Not its image is meant.
            given = replace(given, pixels=given.errors)
        return replace(subject, errors=_plane_in(given, Path(noise), subject, errors_for))
    if is_map(noise):
        return replace(subject, errors=arrays.to_host(errors_for(noise, subject.layout)))
    if noise is not None or picture.errors is None:
        return subject
    fits = picture.errors.shape == subject.layout.shape
    if fits and not (isinstance(picture.errors, np.ndarray) and (picture.errors < 0).any()):
        return replace(subject, errors=picture.errors)
    fault = "negative values" if fits else f"the shape {picture.errors.shape}, not the image's"
    notices.warn(
        f"the file's plane of errors or variances has {fault}, so it is not used, and the noise "
        "is estimated; mend that plane, or pass noise (--noise)"
    )
    return subject


def is_noise_file(noise: Any) -> bool:
    """Say whether `noise` is the name of a file: one that has a suffix, or that exists."""
    if not is_name(noise):
        return False
    path = reading.split_name(noise)[0]
    return path.suffix[1:2].isalpha() or (path.name[:1].isalpha() and os.path.lexists(path))


def _plane_in(
    picture: Picture, path: Path, subject: Subject, fitted: Callable[[Any, Layout], Any]
) -> Any:
    """Return the values of `picture` as `fitted` lays them over `subject`."""
    follows = picture.native.get("row order stated") is False
    turned = subject.is_upside_down_to(picture.bottom_up, follows) and "Y" in picture.axes
    if picture.pixels.shape == subject.layout.shape and not turned and picture.alpha is None:
        return picture.pixels
    size = 3 * math.prod(picture.pixels.shape) * picture.dtype.itemsize
    memory.require(path, size, "reading", "give it the image's own shape and order of rows")
    values = np.flip(picture.whole(), picture.axes.index("Y")) if turned else picture.whole()
    if picture.axes == "YXS" and (fitted is mask_for or values.shape != subject.layout.shape):
        values = abs(values[..., : 3 if picture.color == "rgb" else 1]).max(axis=2)
    try:
        return fitted(values, subject.layout)
    except InputError as error:
        raise FileError(path, str(error)) from None


def noise_in_units(noise: Any, picture: Picture) -> Any:
    """Return the noise in the units of the pixels, as `--noise` means it; None for a map."""
    if is_noise_file(noise) or is_map(noise):
        return None
    if not isinstance(noise, str):
        return noise
    try:
        value = float(noise.strip().removesuffix("%"))
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        raise InputValueError(
            f"--noise is {noise!r}; pass a standard deviation such as 2.5 or 1%, or a file"
        )
    span = picture.limits[1] - picture.limits[0]
    if "%" in noise:
        return value / 100 * span
    if picture.dtype.kind != "f" and picture.dtype.itemsize <= 2 and 0 < value < ROUNDING_NOISE:
        message = f"--noise {noise} is taken as a share of white: {value * span:.3g} levels"
        notices.warn(message, UserWarning)
        return value * span
    return value
