"""What the axes of a file's array mean."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..errors import FileError
from .picture import Picture

LETTERS = "TZCYXS"
#: Letters that can be a volume's depth, best first. I and Q are what tifffile calls a plain stack.
DEPTH_LETTERS = "ZIQ"
GUESSES = {1: "X", 2: "YX", 3: "ZYX", 4: "TZYX", 5: "TCZYX"}


def with_axes(path: Path, picture: Picture, given: str | None = None) -> Picture:
    """Return `picture` with letters for its axes: those `given`, the file's, or the likeliest."""
    shape = picture.pixels.shape
    if given is None and picture.axes:
        return picture
    if given is None:
        colored = len(shape) > 2 and shape[-1] in (3, 4) and min(shape[-3:-1]) > 4
        axes = GUESSES.get(len(shape) - colored, "") + "S" * colored
    else:
        axes = given.upper()
    if (
        len(axes) != len(shape)
        or len(set(axes)) != len(axes)
        or not set(axes) <= set(LETTERS)
        or "X" not in axes
    ):
        raise FileError(
            path,
            f"has shape {shape}, which the axes {axes!r} do not fit; pass --axes with a different "
            f"letter of {LETTERS} for each axis, X among them",
        )
    if axes == picture.axes:
        return picture
    rgb = "S" in axes and shape[axes.index("S")] in (3, 4)
    return replace(
        picture,
        axes=axes,
        color="rgb" if rgb else "grey",
        alpha=None,
        native={k: v for k, v in picture.native.items() if k != "tiff"},
        channel_names=picture.channel_names if axes.find("C") == picture.axes.find("C") else (),
    )


def channel_axis(picture: Picture) -> int | None:
    """Return the axis of colours or channels, if there is one."""
    return next((picture.axes.index(letter) for letter in "SC" if letter in picture.axes), None)


def spatial_axes(picture: Picture) -> list[int]:
    """Return the axes that are in space: depth if there is one, then Y and X."""
    axes = picture.axes
    depth = [axes.rindex(letter) for letter in DEPTH_LETTERS if letter in axes][:1]
    return depth + [axes.index(letter) for letter in "YX" if letter in axes]


def steps_along(picture: Picture, axes: Sequence[int]) -> tuple[float | None, ...]:
    """Return the size of a pixel in µm along each of `axes`, or None where the file gives none."""
    letters = (picture.axes[axis] for axis in axes)
    return tuple(picture.micrometres.get("Z" if a in DEPTH_LETTERS else a) for a in letters)


def lettered(axes: str) -> str:
    """Return `axes` with letters that ImageJ and OME know in place of those of a plain stack."""
    free = [letter for letter in "CTZ" if letter not in axes]
    return "".join(free.pop() if a in "IQ" and free else a for a in reversed(axes))[::-1]
