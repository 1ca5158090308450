"""Measure this machine's GPU against its CPU."""

from __future__ import annotations

import argparse
import json
import sys
from pathlib import Path
from typing import Any

from ..errors import FileError, InputValueError
from . import console
from .shared import count


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    add = parser.add_argument
    add("file", nargs="?", type=Path, metavar="FILE", help="time your own image, from file to file")
    add("--psf", action="append", help="the PSF of FILE, as for deblur")
    add(
        "--compare",
        nargs="+",
        type=Path,
        metavar="REPORT.json",
        help="set reports of --json side by side",
    )
    add(
        "--json",
        action="store_true",
        help="print the results as JSON, and the table to standard error",
    )
    add("--plot", type=Path, metavar="FIGURE.png", help="draw the results")
    add("--force", action="store_true", help="replace a figure that exists")
    add(
        "--sizes",
        type=count("sizes"),
        nargs="+",
        metavar="N",
        help="image sides (default: 256 and up, for a minute on each device)",
    )
    add(
        "--iterations",
        type=count("iterations"),
        default=10,
        metavar="N",
        help="steps in a solve (default 10)",
    )
    add(
        "--repeats",
        type=count("repeats"),
        default=3,
        metavar="N",
        help="timed runs of each case (default 3)",
    )
    add(
        "--device",
        default="auto",
        metavar="D",
        help="auto (default), cpu, or cuda to insist on a GPU",
    )


def run(arguments: argparse.Namespace) -> int:
    """Run the benchmark. Exit 1 if the two devices gave different images, or one failed."""
    from ..checks import import_extra
    from ..comparison import display
    from ..formats import atomic

    if (arguments.psf and not arguments.file) or (arguments.compare and arguments.file):
        raise InputValueError("--psf is for a FILE, and --compare for reports alone; see --help")
    if arguments.plot:
        size = (15, 4.5 * len(arguments.compare or [0]))
        figure = import_extra("matplotlib.figure", "plot", "--plot").Figure(
            size, layout="constrained"
        )
        kind = arguments.plot.suffix[1:].lower()
        if kind not in figure.canvas.get_supported_filetypes():
            raise InputValueError(f"{arguments.plot}: unknown figure format; end the name in .png")
        inputs = atomic.Inputs(filter(None, [arguments.file]))
        atomic.check_target(arguments.plot, force=arguments.force, keep=inputs)
    if arguments.compare:
        reports = {str(path): _stored(path) for path in arguments.compare}
        text, found = display.side_by_side(reports), reports
    else:
        reports = {"": (found := _measured(arguments))}
        text = display.table(found)
    print(text, file=sys.stderr if arguments.json else sys.stdout)
    if arguments.json:
        print(json.dumps(found, indent=2))
    if arguments.plot:
        display.draw(figure, reports)
        with (
            atomic.replacing(arguments.plot, force=arguments.force) as draft,
            atomic.checked_writes(draft) as file,
        ):
            figure.savefig(file, format=kind)
    if arguments.compare:
        return 0
    differs = any(case.get("same_image") is False for case in display.rows_of(found).values())
    return int(differs or bool(found["errors"]))


def _measured(arguments: argparse.Namespace) -> dict[str, Any]:
    from ..backend import devices
    from ..comparison.suite import Suite

    device, why_not = devices.choose(arguments.device)
    if gpu := device if device.name == "cuda" else None:
        console.mention_compiling()
    else:
        console.say(
            f"no GPU is used, so only the CPU is measured: {why_not or 'that was asked for'}"
        )
    with console.progress_bar() as show:
        suite = Suite(gpu, arguments.iterations, arguments.repeats, show)
        if arguments.file:
            return suite.of_file(arguments.file, arguments.psf)
        return suite.of_phantoms(arguments.sizes)


def _stored(path: Path) -> dict[str, Any]:
    from ..comparison import display

    try:
        report: dict[str, Any] = json.loads(path.read_bytes())  # PowerShell saves it in UTF-16.
        display.side_by_side({"": report})
    except OSError as error:
        raise FileError(path, f"cannot be read ({error.strerror}); check the name") from None
    except (ValueError, LookupError, TypeError, AttributeError):
        raise FileError(
            path, "is no report; make one with: flexkrylov bench --json > FILE"
        ) from None
    return report
