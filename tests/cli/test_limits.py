"""A mistyped number is refused at once, and a fault of ours is never called the user's."""

import argparse
import os
import subprocess
import sys

import numpy as np
import pytest

from flexkrylov.cli import build_parser
from flexkrylov.limits import LIMITS

#: Options that set neither a size nor a count. Any other must have a limit.
LEVELS = {"background", "gain", "noise", "p", "psf_error", "psf_pedestal", "saturation", "strength"}
WORDS = {
    *(
        "algorithm",
        "axes",
        "boundary",
        "compare",
        "device",
        "mask",
        "psf_points",
        "method",
        "output",
        "plot",
        "prior",
        "psf",
    ),
    *("psf_center", "quality", "regularization", "report", "scheduler"),
}
(COMMANDS,) = (
    a.choices for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction)
)
OPTIONS = [
    pytest.param(command, action, id=f"{command} {action.dest}")
    for command, parser in COMMANDS.items()
    for action in parser._actions
    if action.option_strings and action.nargs != 0 and action.dest not in LEVELS | WORDS
]
FILES = ("in.npy", "-o", "out.npy")


@pytest.fixture(autouse=True)
def _image(run):
    np.save("in.npy", np.random.default_rng(0).random((96, 96)))


@pytest.mark.parametrize(("command", "action"), OPTIONS)
def test_each_size_and_count_has_a_stated_limit(run, command, action):
    limit = LIMITS[action.dest]
    assert str(limit) in action.help
    for value in (2 * limit.most, 1e300, "inf", "nan", -1):
        files = () if command == "bench" else (*FILES, "--psf", "disk:2")
        outcome = run(command, *files, f"{action.option_strings[0]}={value}")
        assert (outcome.code, outcome.err.count("\n")) == (2, 1), value
        assert action.option_strings[0] in outcome.err
        assert str(limit) in outcome.err


@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's limit on the address space")
@pytest.mark.parametrize(
    "flags",
    [
        *("disk:2800", "gaussian:700", "gaussian:1e300", "motion:5000", "shake:5001"),
        *("moffat:230", "airy:450", "gaussian:2 --psf-scale 0.01", "points --psf-size 2001"),
        "widefield:1.4,520,1.515 --spacing 0.002,0.002",
        "widefield:1.4,520,1.515 --spacing 5000,5000",
        "confocal:1.4,520,1.515,pinhole=1e6 --spacing 0.1,0.1",
        "widefield:1.4,520,1.515,depth=1e6 --spacing 0.1,0.1",
    ],
)
def test_an_absurd_psf_is_refused_in_3_gb(flags):
    command = [sys.executable, "-m", "flexkrylov", "deblur", *FILES, "--device", "cpu", "--psf"]
    outcome = subprocess.run(
        ["sh", "-c", 'ulimit -v 3000000; exec "$@"', "sh", *command, *flags.split()],
        capture_output=True,
        text=True,
        env=os.environ | {"OMP_NUM_THREADS": "1"},
    )
    assert (outcome.returncode, outcome.stderr.count("\n")) == (2, 1), outcome.stderr


@pytest.mark.parametrize("kind", [ValueError, TypeError, OSError])
@pytest.mark.parametrize(
    "place", ["psfs.preparation.prepare", "imaging.measurement.sampling.sample"]
)
def test_a_fault_of_ours_is_not_bad_input(run, monkeypatch, kind, place):
    def fail(*_):
        raise kind("shapes do not match")

    monkeypatch.setattr(f"flexkrylov.{place}", fail)
    outcome = run("deblur", *FILES, "--psf", "disk:2")
    assert outcome.code == 1
    assert "FLEXKRYLOV_DEBUG" in outcome.err
    assert "room" not in outcome.err
