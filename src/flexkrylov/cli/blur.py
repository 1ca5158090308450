"""Blur an image and add noise, to make a test case."""

from __future__ import annotations

import argparse
from pathlib import Path

from . import console, shared


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    parser.add_argument("input", type=Path, metavar="INPUT", help="the sharp image")
    shared.add_arguments(parser, "the file to write")
    parser.add_argument(
        "--noise", metavar="S", help="the noise's standard deviation: 2.5, or 1%% of white"
    )
    parser.add_argument(
        "--seed", type=shared.count("seed"), default=0, metavar="N", help="seeds the noise"
    )


def run(arguments: argparse.Namespace) -> int:
    """Write the blurred image."""
    from .. import blur_file

    noise = blur_file(
        arguments.input, arguments.psf, arguments.output, **shared.keywords(arguments)
    )
    console.say(f"{arguments.output}: blurred, with noise {noise:.3g}")
    return 0
