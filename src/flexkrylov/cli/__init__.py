"""The command line. A command's module has `configure(parser)` and `run(arguments)`.

They import NumPy and the rest only inside `run`, so that `--help` answers at once.
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import NoReturn

from .. import __version__
from ..limits import LIMITS
from . import bench, blur, console, deblur, devices, psf, signals

COMMANDS = {"deblur": deblur, "psf": psf, "blur": blur, "devices": devices, "bench": bench}
INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        console.say(f"error: {message}; see {self.prog} --help")
        self.exit(console.BAD_INPUT)


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of all the commands."""
    parser = _Parser(prog="flexkrylov", description="Deblur photographs, sky frames and volumes.")
    parser.add_argument("--version", action="version", version=f"flexkrylov {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in COMMANDS.items():
        summary = module.__doc__ or ""
        # Without abbreviations, a new flag never changes what an old command line means.
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.configure(command)
        for action in command._actions:
            if action.dest in LIMITS:
                action.help = f"{action.help} [{LIMITS[action.dest]}]"
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    arguments = build_parser().parse_args(argv)
    try:
        with signals.ending_the_command(), console.warnings_as_lines():
            return int(COMMANDS[arguments.command].run(arguments))
    except KeyboardInterrupt:
        console.say("interrupted")
        return INTERRUPTED
    except Exception as error:
        return console.report_error(error)
