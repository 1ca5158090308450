"""The arguments that `deblur`, `blur` and `psf` have in common."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from typing import Any

from .. import checks
from ..errors import InputError
from ..limits import LIMITS


def add_arguments(parser: argparse.ArgumentParser, output_help: str) -> None:
    """Add the PSF, the output and the flags on files."""
    blurs = parser.prog.endswith(" blur")
    parser.add_argument(
        "--psf",
        required=blurs,
        action="append",
        help="auto (the default for a photograph), points (from stars or beads), edge (from "
        "slanted edges), widefield[:NA,NM,INDEX] or confocal[:NA,NM,INDEX]; an image or text "
        "file; or "
        "gaussian:SIGMA, disk:RADIUS, motion:LENGTH,DEGREES, moffat:ALPHA,BETA, "
        "airy:RADIUS, mtf:AT_NYQUIST or shake:SIZE,SEED. Repeat it for a PSF for each channel",
    )
    parser.add_argument("-o", "--output", required=True, help=output_help)
    add = parser.add_argument_group("the PSF").add_argument
    if not blurs:
        add(
            "--psf-points",
            metavar="FILE",
            help="stack these stars or beads: a text file with a line for each, in pixels, under a "
            "header such as x,y or else in the order [z,] y, x. Implies --psf points",
        )
    add(
        "--psf-grid",
        metavar="RxC",
        help="it varies: fit a field to the points, or take the file as one",
    )
    add(
        "--psf-size", metavar="N", help="the side of a PSF that is to be found (default: found too)"
    )
    add(
        "--psf-scale",
        metavar="N",
        help="how many of its pixels make one of the image's (default: from the files)",
    )
    add("--psf-center", type=_center, metavar="C", help="middle, peak, or an index such as 12,14")
    add(
        "--psf-pedestal",
        type=float,
        metavar="V",
        help="a level to subtract from it (default: found)",
    )
    add(
        "--spacing",
        metavar="Z,Y,X",
        help="the image's voxel size in micrometres, if its file does not say",
    )
    add = parser.add_argument_group("files").add_argument
    add("--force", action="store_true", help="replace an output that exists")
    add(
        "--float",
        action="store_true",
        dest="floating",
        help="write floating point, and clip nothing",
    )
    add("--axes", help="the input's axes, such as ZYX or TCYX, if its file does not say")
    add(
        "--image",
        type=count("image"),
        metavar="N",
        help="do only this image of a file, counted from 0",
    )
    add(
        "--max-pixels",
        type=count("max_pixels"),
        metavar="N",
        help="accept a file with up to N pixels",
    )


def count(option: str) -> Callable[[str], int]:
    """Return the argument type of a whole number in the `option`'s range; 1e9 is one too."""

    def parse(text: str) -> int:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not (LIMITS[option].admits(value) and value.is_integer()):
            raise argparse.ArgumentTypeError(
                f"{text!r} is not a whole number from {LIMITS[option]}"
            )
        return int(value)

    return parse


def size(text: str) -> str:
    """Check the argument of `--max-memory`."""
    try:
        admitted = LIMITS["max_memory"].admits(checks.byte_count("it", text))
    except InputError:
        admitted = False
    if not admitted:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a size such as 2GB or 500MB, from {LIMITS['max_memory']} bytes"
        )
    return text


def keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the flags that were given, as the keywords of a public function."""
    others = ("command", "input", "inputs", "psf", "output", "json")
    return {k: v for k, v in vars(arguments).items() if v is not None and k not in others}


def psf_record(psf: Any) -> Any:
    """Return a PSF, a field or a list of them in a form for JSON."""
    if isinstance(psf, list):
        return [psf_record(one) for one in psf]
    if hasattr(psf, "psfs"):
        return {
            "psfs": psf.psfs.tolist(),
            "positions": [places.tolist() for places in psf.positions],
        }
    return psf.tolist()


def _center(text: str) -> str | tuple[int, ...]:
    try:
        return tuple(map(int, text.split(",")))
    except ValueError:
        return text
