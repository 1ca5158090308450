"""Batches that are left alone: warnings, resuming, and the memory limit."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import flexkrylov as fk
from flexkrylov.formats import atomic
from flexkrylov.imaging.tiling.cluster import Cluster

from helpers import observed, observed_color

IMAGE = observed((150, 150), fk.psfs.gaussian(1), noise=0.002)[1]
FLAGS = ("-o", "out/", "--device", "cpu", "--json")


@pytest.mark.filterwarnings("default::flexkrylov.DeblurWarning")
def test_each_warning_names_its_file_and_is_in_the_json(run):
    names = [f"frame{n}.fits" for n in range(4)]
    for name in names:
        fits.writeto(name, IMAGE)
    outcome = run("deblur", *names, "--psf", "gaussian:4", *FLAGS)
    for name, record in zip(names, json.loads(outcome.out), strict=True):
        (warning,) = record["warnings"]
        assert warning.startswith(f"{name}: the PSF may not be")
        assert outcome.err.count(f"warning: {warning}") == 1


def test_a_batch_resumes(run):
    for name in "abc":
        np.save(name, IMAGE[:40, :40])
    Path("out").mkdir()
    Path("out/b.npy").write_bytes(b"done")
    outcome = run("deblur", "*.npy", "--psf", "gaussian:1", "--skip-existing", *FLAGS)
    assert outcome.code == 0
    assert ["skipped" in record for record in json.loads(outcome.out)] == [False, True, False]
    assert Path("out/b.npy").read_bytes() == b"done"
    assert np.load("out/c.npy").shape == (40, 40)
    assert run("deblur", "a.npy", "--psf", "disk:1", "--skip-existing", "-o", ".").code == 2


def test_a_rerun_looks_at_each_file_a_fixed_number_of_times(run, monkeypatch):
    looks, identity, counts = [], atomic._identity, []
    monkeypatch.setattr(atomic, "_identity", lambda path: looks.append(path) or identity(path))
    for count in (10, 40):
        for n in range(count):
            for folder in ("in", "out"):
                Path(folder).mkdir(exist_ok=True)
                Path(folder, f"{n}.npy").touch()
        looks.clear()
        outcomes = fk.deblur_files("in/*.npy", "disk:1", "out", skip_existing=True, device="cpu")
        assert [outcome for _, outcome in outcomes] == [None] * count
        counts.append(len(looks))
    assert 0 < counts[1] <= 4 * counts[0]


def test_a_dead_worker_is_passed_over_when_the_cards_are_counted():
    class Client:
        def nthreads(self):
            return {"tcp://a:1": 1, "tcp://b:1": 1}

        def run(self, *_, workers):
            if workers == ["tcp://a:1"]:
                raise ConnectionResetError
            return {workers[0]: (5000, 1)}

    assert Cluster(Client(), None, local=False).card_memory("auto") == 5000


#: Started by a small process, since a child inherits its parent's peak.
PEAK = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024, file=sys.stderr)"
)


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's peak of resident memory")
@pytest.mark.parametrize(
    ("inputs", "flags", "compiled"),
    [("a", "--report report.png", "1"), ("abc", "", "1"), ("a", "", "0")],
)
@pytest.mark.slow
def test_the_memory_limit_holds_and_like_files_get_like_tiles(run, inputs, flags, compiled):
    image = np.tile(255 * observed_color((300, 300), fk.psfs.disk(2))[1], (3, 3, 1)).astype("u1")
    for name in inputs:
        np.save(name, image)
    command = [sys.executable, "-m", "flexkrylov", "deblur", "*.npy", "--psf", "disk:2", *FLAGS]
    # Matplotlib takes some 10 MB more while Python has none of its bytecode.
    limit = 320e6 if flags else 290e6
    command += ["--quality", "fast", "--max-memory", f"{limit / 1e6:.0f}MB", *flags.split()]
    outcome = subprocess.run(
        [sys.executable, "-c", PEAK, *command],
        capture_output=True,
        text=True,
        env=os.environ | {"FLEXKRYLOV_COMPILE": compiled},
    )
    assert outcome.returncode == 0, outcome.stderr
    assert int(outcome.stderr.split()[-1]) < limit
    records = np.atleast_1d(json.loads(outcome.stdout))
    assert len({record["tiles"] for record in records}) == 1
