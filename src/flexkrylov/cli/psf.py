"""Write the PSF that --psf means for an image, for a look or for reuse."""

from __future__ import annotations

import argparse
import json

from . import console, shared


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    add = parser.add_argument
    add("input", metavar="INPUT", help="the blurred image")
    shared.add_arguments(parser, "the file to write the PSF to")
    add("--report", metavar="FIGURE.png", help="draw the PSF, and the points it came from")
    add("--json", action="store_true", help="print the PSF to standard output")
    add("--mask", metavar="FILE", help="an image that is not 0 at the pixels to leave out")
    add("--device", default="auto", metavar="D", help="auto (default), cpu or cuda")


def run(arguments: argparse.Namespace) -> int:
    """Write the PSF."""
    from .. import write_psf

    psf, origin = write_psf(
        arguments.input, arguments.psf, arguments.output, **shared.keywords(arguments)
    )
    console.say(f"{arguments.output}: PSF {origin or 'as given'}")
    if arguments.json:
        names = {"input": arguments.input, "output": arguments.output}
        print(json.dumps(names | {"psf": shared.psf_record(psf), "psf_origin": origin}))
    return 0
