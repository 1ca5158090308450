"""The command line. A command's module has `configure(parser)` and `run(arguments)`.

They import NumPy and the rest only inside `run`, so that `--help` answers at once.
"""

from __future__ import annotations

import argparse
import signal
import threading
from collections.abc import Sequence
from typing import NoReturn

from .. import __version__
from . import bench, blur, console, deblur, devices, psf

COMMANDS = {"deblur": deblur, "psf": psf, "blur": blur, "devices": devices, "bench": bench}
INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(console.BAD_INPUT, f"error: {message}; see {self.prog} --help\n")


def _terminate(number: int, _: object) -> NoReturn:
    raise SystemExit(128 + number)  # Unwinds, so that temporary files are removed.


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    parser = _Parser(prog="flexkrylov", description="Deblur photographs, sky frames and volumes.")
    parser.add_argument("--version", action="version", version=f"flexkrylov {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in COMMANDS.items():
        summary = module.__doc__ or ""
        # Without abbreviations, a new flag never changes what an old command line means.
        module.configure(
            commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        )
    arguments = parser.parse_args(argv)
    in_main_thread = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGTERM, _terminate) if in_main_thread else None
    try:
        with console.warnings_as_lines():
            return int(COMMANDS[arguments.command].run(arguments))
    except KeyboardInterrupt:
        console.say("interrupted")
        return INTERRUPTED
    except Exception as error:
        return console.report_error(error)
    finally:
        if previous is not None:
            signal.signal(signal.SIGTERM, previous)
