"""The arguments that `deblur` and `blur` have in common."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from . import console

if TYPE_CHECKING:
    from ..formats.picture import Picture

#: The noise of rounding to integers. A smaller `--noise` cannot be meant in an integer's units.
ROUNDING_NOISE = 1 / math.sqrt(12)


def add_arguments(parser: argparse.ArgumentParser, output_help: str) -> None:
    """Add the PSF, the output and the flags on files."""
    parser.add_argument(
        "--psf",
        required=True,
        action="append",
        help="an image or text file, or gaussian:SIGMA, disk:RADIUS, motion:LENGTH,DEGREES, "
        "moffat:ALPHA,BETA, airy:RADIUS or shake:SIZE,SEED; repeat it for a PSF for each channel",
    )
    parser.add_argument("-o", "--output", required=True, type=Path, help=output_help)
    files = parser.add_argument_group("files")
    files.add_argument("--force", action="store_true", help="replace an output that exists")
    files.add_argument(
        "--float", action="store_true", help="write floating point, and clip nothing"
    )
    files.add_argument(
        "--axes", help="the input's axes, such as ZYX or TCYX, if its file does not say"
    )
    files.add_argument(
        "--max-pixels", type=at_least(1), metavar="N", help="accept a file with up to N pixels"
    )


def at_least(least: int) -> Callable[[str], int]:
    """Return the argument type of a whole number from `least` up, which may be written as 1e9."""

    def parse(text: str) -> int:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not (value >= least and value.is_integer()):
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, {least} or more")
        return int(value)

    return parse


def noise_in_units(text: str | None, picture: Picture) -> float | None:
    """Return `--noise` in the units of the pixels."""
    if text is None:
        return None
    try:
        value = float(text.strip().removesuffix("%"))
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        raise ValueError(
            f"--noise is {text!r}; pass a standard deviation such as 2.5, or such as 1%"
        )
    black, white = picture.limits
    if "%" in text:
        return value / 100 * (white - black)
    if picture.dtype.kind != "f" and picture.dtype.itemsize <= 2 and 0 < value < ROUNDING_NOISE:
        console.say(
            f"--noise {text} is taken as a share of white: {value * (white - black):.3g} levels"
        )
        return value * (white - black)
    return value
