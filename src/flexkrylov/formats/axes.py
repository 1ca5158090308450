"""What the axes of a file's array mean."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..errors import FileError
from .picture import Picture

LETTERS = "TZCYXS"
#: Letters that can be a volume's depth, best first. I and Q are what tifffile calls a plain stack.
DEPTH_LETTERS = "ZIQ"
GUESSES = {1: "X", 2: "YX", 3: "ZYX", 4: "TZYX", 5: "TCZYX"}
#: The words in the name of an axis that say what it is.
WORDS = {
    "X": "x[ctu]?|nx|r?lon|long|longitude|cols?|columns?|east|easting|xi",
    "Y": "y[ctv]?|ny|r?lat|latitude|rows?|north|northing|eta",
    "Z": "z[ct]?|nz|depth[tuvw]?|lev|levels?|planes?|slices?",
    "T": "t|times?|timepoints?",
    "C": "c|ch|chan|channels?|bands?|wave|wavelengths?",
    "S": "s|rgba?|colou?rs?",
}


def named(names: Sequence[object]) -> str:
    """Return the letters for axes of these names; none if they do not say which are Y and X.

    Another axis is a plain stack, but the last holds the samples of a pixel.
    """
    letters: list[str] = []
    for name in names:
        words = re.findall("[a-z]+", str(name).lower())
        meant = (a for a, known in WORDS.items() if any(re.fullmatch(known, w) for w in words))
        letters.append(next((a for a in meant if a not in letters), "Q"))
    if not {"Y", "X"} <= set(letters):  # Beside bands or times, the last others are in space.
        free = [n for n, letter in enumerate(letters) if letter in "QYX"]
        if len(free) < 2 or len(free) == len(letters):
            return "".join(letters) if "X" in letters and "Q" not in letters else ""
        for n, letter in zip(free, "YX".rjust(len(free), "Q"), strict=True):
            letters[n] = letter
    if letters[-1] == "Q" and "S" not in letters:
        letters[-1] = "S"
    return "".join(letters)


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
    as_bands = picture.geo and not picture.premultiplied and axes == picture.axes.replace("S", "C")
    if as_bands:  # None of them is alpha.
        return replace(picture, alpha=None)
    rgb = "S" in axes and shape[axes.index("S")] in (3, 4)
    return replace(
        picture,
        axes=axes,
        color="rgb" if rgb else "grey",
        alpha=None,
        premultiplied=False,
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
