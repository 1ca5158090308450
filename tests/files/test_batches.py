"""Batches that are left alone: warnings, resuming, and the memory limit."""

import json
import os
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from PIL import Image

import flexkrylov as fk
from flexkrylov.backend import devices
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


def write_pages(name, count):
    with tifffile.TiffWriter(name) as file:
        for n in range(count):
            file.write((255 * IMAGE[: 30 + n, :30]).astype("u1"))


@pytest.mark.parametrize("other", ["a-1.zarr", "A.zarr"])
def test_two_inputs_never_share_an_output(run, monkeypatch, other):
    monkeypatch.setattr(atomic, "ignores_case", lambda _: True)
    Path("more").mkdir()
    for name, count in ("a.zarr", 2), (f"more/{other}", 1):
        for band in range(count):
            zarr.create_array(name, name=f"band{band}", data=IMAGE[:30, :30])
    outcome = run("deblur", "a.zarr", f"more/{other}", "--psf", "gaussian:1", "--force", *FLAGS)
    assert (outcome.code, os.listdir("out")) == (2, [])
    assert f"a.zarr and more/{other}" in outcome.err


def test_a_report_is_not_one_of_the_outputs(run):
    write_pages("in.tif", 2)
    outcome = run("deblur", "in.tif", "--psf", "disk:1", "-o", "a.png", "--report", "a-1.png")
    assert (outcome.code, os.listdir()) == (2, ["in.tif"])


@pytest.mark.parametrize("missing", ["a.png", "a-1.png", "report.png"])
def test_a_batch_resumes_within_a_file(run, missing):
    write_pages("in.tif", 2)
    names = {"a.png", "a-1.png", "report.png"}
    for name in names - {missing}:
        Path(name).write_bytes(b"done")
    flags = "--psf", "gaussian:1", "-o", "a.png", "--report", "report.png", "--skip-existing"
    assert run("deblur", "in.tif", *flags).code == 0
    assert {name for name in names if Path(name).read_bytes().startswith(b"\x89PNG")} == {missing}
    assert "skipped" in run("deblur", "in.tif", *flags).err


@pytest.mark.parametrize("name", ["a\x1b[2J\nb.npy", "a\u202e\x9b.npy"])
@pytest.mark.parametrize("flag", [(), ("--tile", "1", "--boundary", "zero"), ("--", "\x1b[2J")])
@pytest.mark.skipif(os.name != "posix", reason="Windows allows no such name")
def test_a_name_stays_text(run, name, flag):
    np.save(name, IMAGE[:30, :30])
    said = run("deblur", name, "--psf", "gaussian:1", "-o", "out/", *flag).err
    assert "\\" in said
    assert all(line.isprintable() and not line.startswith("b.") for line in said.split("\n"))


@pytest.mark.parametrize("name", ["in.png", "in.fits", "out.avif", "out.jxl", "psf.txt", "psf.npy"])
def test_what_cannot_be_cut_into_tiles_is_held_to_the_memory_limit(run, monkeypatch, name):
    monkeypatch.setattr(devices, "resident_memory", lambda: 0)
    large, names = np.ones((1000, 1000), "u1"), {"in": "in.npy", "out": "o.npy", "psf": "disk:1"}
    np.save("in.npy", large)
    save = {"png": lambda n, x: Image.fromarray(x).save(n), "fits": fits.writeto, "npy": np.save}
    if not name.startswith("out"):
        save.get(name[-4:].strip("."), partial(np.savetxt, fmt="%d"))(name, large)
    names[name.partition(".")[0]] = name
    flags = "--psf", names["psf"], "-o", names["out"], "--max-memory", "1.5MB"
    outcome = run("deblur", names["in"], *flags)
    assert outcome.code == 2
    assert re.search(rf"{name}: \w+ing it takes about \d+ MB .* raise --max-memory", outcome.err)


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
