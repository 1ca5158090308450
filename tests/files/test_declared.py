"""What a file declares decides the prior and the errors, and the output states what was used."""

import json

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

import flexkrylov as fk

from helpers import difference, observed

PSF = fk.psfs.gaussian(1.5)
IMAGE = np.float32(observed((48, 56), PSF, 0.004)[1])
ERRORS = np.float32(np.where(np.indices(IMAGE.shape).sum(0) < 35, 0.04, 0.004))
PATCHY = IMAGE + np.float32(ERRORS * np.random.default_rng(1).normal(size=IMAGE.shape))
GREY, RGB = np.uint8(255 * IMAGE), np.uint8(255 * np.dstack([IMAGE] * 3))
WRITERS = {
    "sky.fits": ("starlet", lambda name: fits.writeto(name, IMAGE)),
    "cells.ome.tif": ("starlet", lambda name: tifffile.imwrite(name, IMAGE)),
    "fiji.tif": ("starlet", lambda name: tifffile.imwrite(name, IMAGE, imagej=True)),
    "slide.ome.tif": ("wavelet", lambda name: tifffile.imwrite(name, RGB)),
    "plain.tif": ("wavelet", lambda name: tifffile.imwrite(name, IMAGE)),
    "photo.png": ("wavelet", lambda name: Image.fromarray(GREY).save(name)),
    "bare.npy": ("wavelet", lambda name: np.save(name, IMAGE)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_kind_of_file_decides_the_prior(run, name):
    prior, write = WRITERS[name]
    write(name)
    code, out, err = run("deblur", name, "--psf", "gaussian:1.5", "-o", f"out-{name}", "--json")
    assert (code, json.loads(out)["prior"]) == (0, prior)
    assert f"prior {prior}" in err
    np.testing.assert_allclose(json.loads(out)["resolution"], 1.77 * (prior == "starlet"), 0.01)


@pytest.mark.parametrize(
    ("keywords", "prior"),
    [
        ({"prior": "wavelet"}, "wavelet"),
        ({"algorithm": "krylov"}, "wavelet"),
        ({"algorithm": "richardson-lucy"}, "none"),
    ],
)
def test_a_choice_overrules_the_file(tmp_path, keywords, prior):
    fits.writeto(tmp_path / "in.fits", IMAGE)
    done = fk.deblur_file(tmp_path / "in.fits", PSF, tmp_path / "out.fits", **keywords)
    assert (done.prior, done.resolution) == (prior, (0, 0))
    assert done.algorithm == keywords.get("algorithm", "splitting")
    assert "BMAJ" not in fits.getheader(tmp_path / "out.fits")


@pytest.mark.parametrize("angle", [0, 30])
def test_fits_states_the_beam_on_the_sky(run, angle):
    c, s = 1e-4 * np.cos(np.radians(angle)), 1e-4 * np.sin(np.radians(angle))
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CD1_1": -c, "CD1_2": s}
    fits.writeto("in.fits", IMAGE, fits.Header(cards | {"CD2_1": s, "CD2_2": c, "BMAJ": 1.0}))
    flags = ("--psf", "gaussian:1.5", "--resolution", "3,2")
    assert run("deblur", "in.fits", *flags, "-o", "out.fits").code == 0
    header = fits.getheader("out.fits")
    np.testing.assert_allclose([header[k] for k in ("BMAJ", "BMIN", "BPA")], [3e-4, 2e-4, angle])
    assert "prior=starlet" in header["HISTORY"]
    assert "resolution=[3.0, 2.0] pixels FWHM" in header["HISTORY"]


def with_plane(folder, name, values):
    units = [fits.PrimaryHDU(), fits.ImageHDU(PATCHY, name="SCI"), fits.ImageHDU(values, name=name)]
    fits.HDUList(units).writeto(folder / "in.fits")
    done = fk.deblur_file(folder / "in.fits", "gaussian:1.5", folder / "out.fits")
    return done, fits.getdata(folder / "out.fits", "SCI")


@pytest.mark.parametrize(("name", "power"), [("ERR", 1), ("VAR", 2), ("IVAR", -2)])
def test_a_fits_files_own_errors_are_used(tmp_path, name, power):
    result = with_plane(tmp_path, name, ERRORS**power)[1]
    assert difference(result, fk.deblur(PATCHY, PSF, prior="starlet", noise=ERRORS).image) < 1e-4


def test_weights_say_only_how_the_noise_varies(tmp_path):
    done, _ = with_plane(tmp_path, "WHT", 1e-3 / ERRORS**2)
    assert 0.004 < done.noise < 0.02
    assert not done.defects


def test_a_plane_with_negative_errors_is_not_used_in_silence(tmp_path):
    with pytest.warns(fk.DeblurWarning, match="has negative values"):
        with_plane(tmp_path, "ERR", -ERRORS)


@pytest.mark.parametrize("name", ["errors.fits", "errors.tif", "errors.npy"])
def test_a_map_may_be_a_file_of_any_format(run, name):
    tifffile.imwrite("in.tif", PATCHY)
    fits.writeto("errors.fits", ERRORS[::-1], fits.Header({"ROWORDER": "BOTTOM-UP"}))
    tifffile.imwrite("errors.tif", ERRORS)
    np.save("errors.npy", ERRORS)
    assert (
        run("deblur", "in.tif", "--psf", "gaussian:1.5", "--noise", name, "-o", "a.tif").code == 0
    )
    assert difference(tifffile.imread("a.tif"), fk.deblur(PATCHY, PSF, noise=ERRORS).image) < 1e-4


@pytest.mark.parametrize(
    ("errors", "output", "words"),
    [
        (ERRORS[1:], "out.npy", "noise has shape"),
        (-ERRORS, "out.npy", "negative values"),
        (ERRORS, "errors.npy", "errors.npy"),
    ],
)
def test_a_bad_map_costs_no_file(run, tmp_path, errors, output, words):
    np.save("in.npy", IMAGE)
    np.save("errors.npy", errors)
    flags = ("--psf", "gaussian:1.5", "--noise", "errors.npy", "--force")
    code, _, err = run("deblur", "in.npy", *flags, "-o", output)
    assert (code, words in err) == (2, True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["errors.npy", "in.npy"]
    np.testing.assert_array_equal(np.load("errors.npy"), errors)


def test_errors_in_other_units_are_not_used_in_silence(tmp_path):
    with pytest.warns(fk.DeblurWarning, match="check the map's units"):
        with_plane(tmp_path, "ERR", 100 * ERRORS)


def test_errors_of_another_shape_are_not_ignored_in_silence(tmp_path):
    with pytest.warns(fk.DeblurWarning, match="not the image's"):
        with_plane(tmp_path, "ERR", ERRORS[1:])


def test_an_error_of_zero_marks_missing_data(tmp_path):
    hole = np.zeros(IMAGE.shape, bool)
    hole[30:34, 30:34] = True
    result = with_plane(tmp_path, "ERR", np.where(hole, 0, ERRORS))[1]
    expected = fk.deblur(PATCHY, PSF, prior="starlet", noise=ERRORS, mask=hole).image
    assert difference(result, expected) < 1e-4
