"""Deblur images whose PSF is known."""

from __future__ import annotations

import argparse
from pathlib import Path

from . import shared


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    parser.add_argument(
        "inputs", nargs="+", type=Path, metavar="INPUT", help="PNG, JPEG, TIFF, NPY, FITS or Zarr"
    )
    shared.add_arguments(parser, "the file to write, or an existing folder for several")
    parser.add_argument(
        "--report", type=Path, metavar="FIGURE.png", help="draw before, after and the fit"
    )
    parser.add_argument("--json", action="store_true", help="print the outcome to standard output")

    add = parser.add_argument_group("the picture").add_argument
    add("--quality", metavar="Q", help="fast, balanced (default) or best")
    add(
        "--prior",
        metavar="P",
        help="wavelet (default), sparse for points on a dark ground, or none",
    )
    add("--boundary", metavar="B", help="unknown (default), periodic, zero or reflective")
    add("--linear-light", action="store_true", help="deblur the light that sRGB values stand for")
    add(
        "--nonnegative",
        action=argparse.BooleanOptionalAction,
        help="allow no value below 0 (default: if the input has none)",
    )

    add = parser.add_argument_group("the instrument").add_argument
    add(
        "--noise",
        metavar="S",
        help="a pixel's standard deviation: 2.5, or 1%% of white (default: estimated)",
    )
    add(
        "--gain",
        type=float,
        metavar="G",
        help="growth of the variance with the value (default: estimated)",
    )
    add(
        "--background",
        type=float,
        metavar="V",
        help="the level of no light, such as the camera's offset (default: found)",
    )
    add(
        "--saturation",
        type=float,
        metavar="V",
        help="the value at which the sensor clips; inf for never",
    )
    add(
        "--mask",
        type=Path,
        metavar="FILE",
        help="an image that is not 0 at the pixels to leave out",
    )
    add("--psf-center", type=_center, metavar="C", help="middle, peak, or an index such as 12,14")
    add(
        "--psf-pedestal",
        type=float,
        metavar="V",
        help="a level to subtract from the PSF (default: found)",
    )
    add(
        "--psf-error",
        type=float,
        metavar="E",
        help="how inexact the PSF is, as a share of the contrast (default: measured)",
    )

    add = parser.add_argument_group("the solver").add_argument
    add("--method", metavar="M", help="faflsqr (default), flsqr, fcgls or faflsmr")
    add(
        "--regularization",
        type=_number_or_name,
        metavar="R",
        help="solve in hybrid form: a number, or discrepancy, gcv, wgcv, upre, lcurve or ncp",
    )
    add("--p", type=float, metavar="P", help="the exponent of the sparse prior, 0 to 2 (default 1)")
    add("--max-iterations", type=shared.at_least(0), metavar="N", help="the most steps on a tile")

    add = parser.add_argument_group("the machine").add_argument
    add("--device", default="auto", metavar="D", help="auto (default), cpu or cuda")
    add(
        "--tile", type=shared.at_least(1), metavar="N", help="the largest side of a tile, in pixels"
    )
    add("--max-memory", metavar="SIZE", help="the most memory to take, such as 2GB")
    add("--workers", type=shared.at_least(1), metavar="N", help="start N local Dask workers")
    add("--scheduler", metavar="ADDRESS", help="join a Dask scheduler")


def _center(text: str) -> str | tuple[int, ...]:
    try:
        return tuple(map(int, text.split(",")))
    except ValueError:
        return text


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def run(arguments: argparse.Namespace) -> int:
    """Deblur every input."""
    from .batch import Batch

    return Batch(arguments).run()
