"""The `deblur` and `blur` commands: what they say, and what they refuse."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

import flexkrylov as fk

from helpers import psnr, scene

TRUTH = scene((64, 72))
FLAGS = ("--psf", "disk:3", "--device", "cpu")


@pytest.fixture(autouse=True)
def blurred(run):
    Image.fromarray((TRUTH * 255).round().astype(np.uint8)).save("sharp.png")
    assert run("blur", "sharp.png", *FLAGS[:2], "--noise", "0.5%", "-o", "in.png").code == 0


def read(name):
    return np.asarray(Image.open(name)) / 255


def test_deblur_undoes_blur_and_says_how(run):
    outcome = run("deblur", "in.png", *FLAGS, "-o", "out.png", "--json")
    record = json.loads(outcome.out)
    assert psnr(read("out.png"), TRUTH) > psnr(read("in.png"), TRUTH) + 4
    assert record["noise"] == pytest.approx(0.005 * 255, rel=0.25)
    last = outcome.err.splitlines()[-1]
    for part in ("device cpu", "noise 1.", f"{record['iterations']} iterations", "stopped because"):
        assert part in last


def test_blur_is_seeded(run):
    for name, seed in (("a.png", 0), ("b.png", 1)):
        run("blur", "sharp.png", *FLAGS[:2], "--noise", "0.5%", "--seed", seed, "-o", name)
    assert np.array_equal(read("a.png"), read("in.png"))
    assert np.std(read("b.png") - read("in.png")) == pytest.approx(0.005 * 2**0.5, rel=0.1)


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("--quality fast --noise 2", {"quality": "fast", "noise": 2}),
        ("--prior none --boundary reflective", {"prior": "none", "boundary": "reflective"}),
        ("--method flsqr --regularization ncp", {"method": "flsqr", "regularization": "ncp"}),
        (
            "--prior sparse --p 1.5 --no-nonnegative",
            {"prior": "sparse", "p": 1.5, "nonnegative": False},
        ),
        ("--linear-light --max-iterations 3", {"linear_light": True, "max_iterations": 3}),
        ("--gain 0.01 --saturation 200", {"gain": 0.01, "saturation": 200}),
        ("--psf-center 2,3 --psf-error 0.1", {"psf_center": (2, 3), "psf_error": 0.1}),
        ("--mask mask.npy", {"mask": TRUTH > 0.8}),
    ],
)
@pytest.mark.filterwarnings("ignore::flexkrylov.DeblurWarning")
def test_flags_mean_what_the_keywords_do(run, flags, keywords):
    np.save("mask.npy", TRUTH > 0.8)
    assert run("deblur", "in.png", *FLAGS, "-o", "out.npy", "--float", *flags.split()).code == 0
    expected = fk.deblur(np.asarray(Image.open("in.png")), fk.psfs.disk(3), **keywords).image
    np.testing.assert_allclose(np.load("out.npy"), expected, atol=0.05)


def test_the_report_is_drawn(run):
    assert run("deblur", "in.png", *FLAGS, "-o", "out.png", "--report", "report.png").code == 0
    assert np.asarray(Image.open("report.png").convert("L")).std() > 30


def test_an_output_is_replaced_only_with_force_and_an_input_never(run):
    Path("out.png").write_bytes(b"earlier")
    outcome = run("deblur", "in.png", *FLAGS, "-o", "out.png")
    assert (outcome.code, Path("out.png").read_bytes()) == (2, b"earlier")
    assert "--force" in outcome.err
    assert run("deblur", "in.png", *FLAGS, "-o", "out.png", "--force").code == 0
    assert read("out.png").shape == TRUTH.shape
    assert run("deblur", "in.png", *FLAGS, "-o", "./in.png", "--force").code == 2


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("missing.png -o out.png", "missing.png: no such file"),
        ("in.png -o nowhere/out.png", "no folder nowhere"),
        ("in.png -o out.doc", "unknown output format"),
        ("in.png sharp.png -o out.png", "several inputs"),
        ("in.png -o out.png --float", "floating-point"),
        ("in.png -o out.png --quality good", "balanced"),
        ("in.png -o out.png --noise loud", "--noise"),
        ("in.png -o out.png --tile 0", "--tile"),
        ("in.png -o out.png --max-memory 1MB", "--max-memory"),
        ("in.png -o out.png --report report.doc", "figure format"),
        ("in.png -o out.png --psf disk:1", "channels"),
    ],
)
def test_bad_input_gets_one_line(run, arguments, words):
    outcome = run("deblur", *arguments.split(), *FLAGS)
    assert (outcome.code, len(outcome.err.splitlines())) == (2, 1)
    assert words in outcome.err
    assert {path.name for path in Path().iterdir()} == {"in.png", "sharp.png"}


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".npy", ".fits"])
@pytest.mark.parametrize("damage", ["empty", "cut short", "text"])
def test_a_damaged_file_is_named_and_the_others_are_done(run, suffix, damage):
    bad, pixels = Path("bad" + suffix), np.asarray(Image.open("in.png"))
    writers = {".tif": tifffile.imwrite, ".npy": np.save, ".fits": fits.writeto}
    writers.get(suffix, lambda path, x: Image.fromarray(x).save(path))(bad, pixels)
    whole = bad.read_bytes()
    bad.write_bytes(
        {"empty": b"", "cut short": whole[: len(whole) // 2], "text": b"<html>"}[damage]
    )
    Path("out").mkdir()
    outcome = run("deblur", bad, "in.png", *FLAGS, "-o", "out")
    assert outcome.code == 2
    assert outcome.err.startswith(f"error: {bad}: ")
    assert [path.name for path in Path("out").iterdir()] == ["in.png"]


@pytest.mark.parametrize(
    ("module", "flags", "extra"),
    [
        ("zarr", "-o out.zarr", "zarr"),
        ("astropy.io.fits", "-o out.fits", "fits"),
        ("matplotlib", "-o out.png --report report.png", "plot"),
        ("distributed", "-o out.png --workers 2", "dask"),
    ],
)
def test_a_missing_extra_gives_the_install_command(run, monkeypatch, module, flags, extra):
    monkeypatch.setitem(sys.modules, module, None)
    outcome = run("deblur", "in.png", *FLAGS, *flags.split())
    assert outcome.code == 2
    assert f'pip install ".[{extra}]"' in outcome.err
