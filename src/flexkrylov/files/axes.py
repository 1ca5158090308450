"""What the axes of a file's array mean for the deblurring."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from ..formats.picture import FileError, Picture
from ..imaging.tiling.layout import Layout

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
    )


def channel_axis(picture: Picture) -> int | None:
    """Return the axis of colours or channels, if there is one."""
    return next((picture.axes.index(letter) for letter in "SC" if letter in picture.axes), None)


def layout_for(path: Path, picture: Picture, ndim: int) -> Layout:
    """Return the layout in which a PSF with `ndim` axes blurs `picture`."""
    axes = picture.axes
    depth = [axes.rindex(letter) for letter in DEPTH_LETTERS if letter in axes][:1]
    spatial = depth + [axes.index(letter) for letter in "YX" if letter in axes]
    if ndim > len(spatial):
        raise FileError(
            path,
            f"has the axes {axes} {picture.pixels.shape}, too few in space for a PSF with {ndim}; "
            "pass a PSF with fewer axes, or name the image's with --axes (such as ZYX)",
        )
    return Layout(
        tuple(picture.pixels.shape), tuple(sorted(spatial[-ndim:])), channel_axis(picture)
    )
