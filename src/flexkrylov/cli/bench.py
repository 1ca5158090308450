"""Measure this machine's GPU against its CPU."""

from __future__ import annotations

import argparse
import json
from pathlib import Path

from ..errors import InputValueError
from . import console
from .shared import count


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    add = parser.add_argument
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
        help="image sides (default: 256 and up, for a minute)",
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
    """Run the benchmark. Exit 1 if the two devices gave different images."""
    from ..backend import devices
    from ..checks import import_extra
    from ..comparison import display, suite
    from ..formats import atomic

    if arguments.plot:
        figure = import_extra("matplotlib.figure", "plot", "--plot").Figure(
            (11, 4.5), layout="constrained"
        )
        kind = arguments.plot.suffix[1:].lower()
        if kind not in figure.canvas.get_supported_filetypes():
            raise InputValueError(f"{arguments.plot}: unknown figure format; end the name in .png")
        atomic.check_target(arguments.plot, force=arguments.force)
    device, why_not = devices.choose(arguments.device)
    gpu = device if device.name == "cuda" else None
    if gpu is None:
        console.say(
            f"no GPU is used, so only the CPU is measured: {why_not or 'that was asked for'}"
        )
    with console.progress_bar() as show:
        results = suite.run(
            gpu,
            arguments.sizes,
            arguments.iterations,
            arguments.repeats,
            show,
        )
    (console.say if arguments.json else print)(display.table(results))
    if arguments.json:
        print(json.dumps(results, indent=2))
    if arguments.plot:
        display.draw(figure, results)
        with (
            atomic.replacing(arguments.plot, force=arguments.force) as draft,
            atomic.checked_writes(draft) as file,
        ):
            figure.savefig(file, format=kind)
    return int(any(case.get("same_image") is False for case in results["cases"]))
