"""Deblurring with a PSF that varies."""

import json

import dask.array as da
import numpy as np
import pytest
from PIL import Image

import flexkrylov as fk
from flexkrylov.operators.field import side_by_side

from helpers import difference, observed, psnr, scene
from lens import soft_corners

FIELD = soft_corners(3)


def seen(field, shape, seed=0):
    A = fk.operators.Blur(field, shape)
    x = scene(A.scene_shape, seed).ravel()
    return A.crop(x), (A @ x).reshape(shape) + np.random.default_rng(0).normal(0, 0.005, shape)


TRUTH, BLURRED = seen(FIELD, (150, 160))


@pytest.mark.filterwarnings("ignore::flexkrylov.DeblurWarning")
def test_the_field_beats_its_mean():
    mean = fk.deblur(BLURRED, FIELD.psfs.mean(axis=(0, 1))).image
    assert psnr(fk.deblur(BLURRED, FIELD).image, TRUTH) > psnr(mean, TRUTH) + 2


def test_every_library_gives_numpys_image(xp):
    blurred = seen(FIELD, (50, 56))[1]
    image = xp.host(fk.deblur(xp(blurred), FIELD, quality="fast").image)
    assert difference(image, fk.deblur(blurred, FIELD, quality="fast").image) < 1e-8


@pytest.mark.parametrize(
    "psf", [fk.psfs.gaussian(1.5), fk.psfs.shake(11, 2)], ids=["round", "shake"]
)
@pytest.mark.parametrize("change", [0, 1e-6])
def test_equal_psfs_give_the_picture_of_one(psf, change, rng):
    truth, blurred = observed((128, 128), psf, 0.01)
    field = fk.psfs.Field(psf * (1 + change * rng.random((3, 3, *psf.shape))))
    scores = [psnr(fk.deblur(blurred, p).image, truth) for p in (psf, field)]
    assert scores[1] > scores[0] - (0.2 if change else 1e-6)


def test_a_tile_takes_its_own_part_of_the_field():
    tiled = fk.deblur(BLURRED, FIELD, tile=80).image
    assert psnr(tiled, TRUTH) > psnr(fk.deblur(BLURRED, FIELD).image, TRUTH) - 0.2
    lazy = fk.deblur(da.from_array(BLURRED, 60), FIELD, tile=80).image
    np.testing.assert_allclose(lazy.compute(), tiled, atol=1e-9)


@pytest.mark.parametrize(
    "keywords",
    [{"prior": "none"}, {"quality": "best"}, {"mask": np.eye(150, 160) > 0}, {"saturation": 0.8}],
    ids=lambda keywords: next(iter(keywords)),
)
def test_each_choice_sharpens(keywords):
    assert psnr(fk.deblur(BLURRED, FIELD, **keywords).image, TRUTH) > psnr(BLURRED, TRUTH) + 2


def test_colours():
    gains = np.array([0.9, 1.0, 0.7])
    image = fk.deblur(BLURRED[..., None] * gains, FIELD, channel_axis=-1).image
    assert psnr(image[..., 1], TRUTH) > psnr(BLURRED, TRUTH) + 3


def test_a_psf_that_grows_with_depth():
    z, y, x = np.mgrid[-4:5, -4:5, -4:5]
    psfs = np.array([np.exp(-(z**2 + y**2 + x**2) / (2 * s**2)) for s in (0.7, 1.6)])
    field = fk.psfs.Field((psfs / psfs.sum(axis=(1, 2, 3), keepdims=True))[:, None, None])
    truth, blurred = seen(field, (24, 30, 30))
    assert psnr(fk.deblur(blurred, field).image, truth) > psnr(blurred, truth) + 3


@pytest.mark.parametrize("name", ["field.npy", "field.png"])
def test_the_commands(run, name):
    np.save("field.npy", FIELD.psfs)
    picture = side_by_side(FIELD.psfs)
    Image.fromarray((picture / picture.max() * 65535).round().astype(np.uint16)).save("field.png")
    np.save("sharp.npy", TRUTH)
    flags = ("--psf", name, "--psf-grid", "3x3")
    assert run("blur", "sharp.npy", *flags, "--noise", "0.005", "-o", "in.npy").code == 0
    outcome = run("deblur", "in.npy", *flags, "-o", "out.npy", "--report", "report.png", "--json")
    assert psnr(np.load("out.npy"), TRUTH) > psnr(np.load("in.npy"), TRUTH) + 4
    assert np.shape(json.loads(outcome.out)["psf"]["psfs"])[:2] == (3, 3)
    assert np.asarray(Image.open("report.png").convert("L")).std() > 30
    outcome = run("deblur", "in.npy", *flags[:3], "4x5", "-o", "other.npy")
    assert (outcome.code, "does not fit the grid" in outcome.err) == (2, True)
