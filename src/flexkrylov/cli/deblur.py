"""Deblur images."""

from __future__ import annotations

import argparse
import json
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from . import console, shared

if TYPE_CHECKING:
    from .. import DeblurredFile


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    parser.add_argument(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="PNG, JPEG, TIFF, GeoTIFF, SVS, WebP, AVIF, JPEG XL, BMP, GIF, HEIC, raw, NPY, FITS, "
        "Zarr, ND2, CZI or LIF",
    )
    shared.add_arguments(parser, "the file to write, or a folder (end a new one in a slash)")
    parser.add_argument(
        "--report", type=Path, metavar="FIGURE.png", help="draw before, after and the fit"
    )
    parser.add_argument(
        "--skip-existing", action="store_true", help="leave the outputs that exist: resume a batch"
    )
    parser.add_argument("--json", action="store_true", help="print the outcome to standard output")

    add = parser.add_argument_group("the picture").add_argument
    add("--quality", metavar="Q", help="fast, balanced (default) or best")
    add(
        "--prior",
        metavar="P",
        help="wavelet, starlet for skies and cells, sparse for points on a dark ground, or none "
        "(default: starlet for FITS, a microscope's file or its PSF, else wavelet)",
    )
    add(
        "--resolution",
        metavar="FWHM",
        help="the restoring beam in pixels, or Z,Y,X; 0 for none (default: half the PSF's with "
        "starlet, else none)",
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
        help="a pixel's standard deviation: 2.5, or 1%% of white, or a file with each pixel's "
        "(default: a FITS file's own errors, else estimated)",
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
    add("--steady", action="store_true", help="even out a lamp's flicker between a stack's planes")
    add(
        "--strength",
        type=float,
        metavar="S",
        help="under 1 is smoother, and over 1 sharper and noisier (default 1)",
    )
    add(
        "--psf-error",
        type=float,
        metavar="E",
        help="how inexact the PSF is, as a share of the contrast (default: measured)",
    )

    add = parser.add_argument_group("the solver").add_argument
    add(
        "--algorithm",
        metavar="A",
        help="splitting (default), krylov for one flexible solve, or richardson-lucy",
    )
    add("--method", metavar="M", help="faflsqr (default), flsqr, fcgls or faflsmr")
    add(
        "--regularization",
        type=_number_or_name,
        metavar="R",
        help="solve in hybrid form: a number, or discrepancy, gcv, wgcv, upre, lcurve or ncp",
    )
    add("--p", type=float, metavar="P", help="the exponent of the sparse prior, 0 to 2 (default 1)")
    add(
        "--max-iterations",
        type=shared.count("max_iterations"),
        metavar="N",
        help="the most steps on a tile",
    )

    add = parser.add_argument_group("the machine").add_argument
    add("--device", default="auto", metavar="D", help="auto (default), cpu or cuda")
    add(
        "--tile",
        type=shared.count("tile"),
        metavar="N",
        help="the largest side of a tile, in pixels",
    )
    add(
        "--max-memory",
        type=shared.size,
        metavar="SIZE",
        help="the most memory to take, such as 2GB",
    )
    add("--workers", type=shared.count("workers"), metavar="N", help="start N local Dask workers")
    add("--scheduler", metavar="ADDRESS", help="join a Dask scheduler")


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def run(arguments: argparse.Namespace) -> int:
    """Deblur every input."""
    from .. import deblur_files

    records: list[dict[str, Any]] = []
    mention = _Mention(arguments)
    with console.progress_bar() as show, ExitStack() as stack:
        outcomes = deblur_files(
            arguments.inputs,
            arguments.psf,
            arguments.output,
            progress=partial(mention.before, show),
            **shared.keywords(arguments),
        )
        stack.callback(outcomes.close)  # Its threads and workers end before the command does.
        mention()
        for name, outcome in outcomes:
            if outcome is None:
                console.say(f"{name}: skipped, since its output exists")
                records.append({"input": name, "skipped": True, "warnings": []})
            elif isinstance(outcome, Exception):
                code, warnings = console.report_error(outcome, name), vars(outcome)["warnings"]
                records.append(
                    {"input": name, "error": str(outcome), "exit_code": code, "warnings": warnings}
                )
            else:
                _summarise(outcome)
                records.append(_record(outcome) if arguments.json else {})
    if arguments.json:
        print(json.dumps(records if len(records) > 1 else records[0]))
    return max(int(record.get("exit_code", 0)) for record in records)


class _Mention:
    """Says once what there is to say of the card, as soon as one has been looked for."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self._name, self._is_due = arguments.device, arguments.scheduler is None

    def before(self, show: Callable[[float], object], share: float) -> None:
        """Say it, if that is due, and `show` the progress."""
        self()
        show(share)

    def __call__(self) -> None:
        from ..backend import devices

        if not self._is_due or devices.would_start_cupy(self._name):
            return
        self._is_due, (device, why_not) = False, devices.choose(self._name)
        if device.name == "cuda":
            console.mention_compiling()
        elif why_not and devices.has_nvidia_card():
            console.say(f"using the CPU, though this machine has an NVIDIA card: {why_not}")


def _summarise(done: DeblurredFile) -> None:
    if done.psf_origin:
        console.say(f"{done.input}: PSF {done.psf_origin}")
    parts = [f"device {done.device}", f"noise {done.noise:.3g}", f"{done.iterations} iterations"]
    parts.append(
        "Richardson-Lucy" if done.algorithm == "richardson-lucy" else f"prior {done.prior}"
    )
    beams = done.resolution if isinstance(done.resolution, list) else [done.resolution]
    if any(map(any, beams)):
        widths = (" x ".join(f"{width:.2g}" for width in beam) for beam in beams)
        parts.append(f"resolution {' and '.join(widths)} pixels")
    parts += [
        f"{count} {what}"
        for count, what in ((done.images, "images"), (done.tiles, "tiles"))
        if count > 1
    ]
    parts += [f"{done.defects} hot pixels or cosmic-ray hits left out"] * bool(done.defects)
    parts += [f"{done.border} pixels of black border left out"] * bool(done.border)
    console.say(
        f"{', '.join(map(str, done.outputs))}: {', '.join(parts)}, {done.seconds:.1f} s; "
        f"stopped because {done.stop_reason}"
    )


def _record(done: DeblurredFile) -> dict[str, Any]:
    return vars(done) | {
        "input": str(done.input),
        "output": str(done.output),
        "outputs": list(map(str, done.outputs)),
        "stop_reason": done.stop_reason.name.lower(),
        "message": str(done.stop_reason),
        "psf": shared.psf_record(done.psf),
    }
