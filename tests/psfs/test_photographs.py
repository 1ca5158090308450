"""The PSF of a photograph, from the photograph alone."""

import json

import numpy as np
import pytest
from PIL import Image

import flexkrylov as fk

import scenes
from finding import aligned_psnr
from helpers import observed
from skies import psf_error

PHOTO = scenes.bundled("astronaut", 0.6)


@pytest.mark.parametrize(
    ("psf", "name", "loss"),
    [
        (fk.psfs.gaussian(2), "Gaussian", 1.0),
        (fk.psfs.disk(4), "disk", 0.5),
        (fk.psfs.motion(13, 40), "streak", 0.5),
        (fk.psfs.shake(17, 2), "free shape", 2.0),
    ],
    ids=["gaussian", "disk", "streak", "shake"],
)
def test_each_kind_of_blur_is_named_and_undone(psf, name, loss):
    case = scenes.observe(PHOTO, psf, 0.01)
    result, known = (fk.deblur(case.blurred, given) for given in ("auto", psf))
    assert name in result.psf_origin
    assert aligned_psnr(result.image, case.truth) > aligned_psnr(known.image, case.truth) - loss


@pytest.mark.parametrize("name", ["camera", "brick", "page"])
def test_a_sharp_photograph_is_left_alone(name):
    photo = scenes.bundled(name)[:300, :300]
    result = fk.deblur(photo, "auto")
    assert "sharp" in result.psf_origin
    assert abs(result.image - photo).mean() < 1e-4


@pytest.mark.parametrize("kind", ["noise", "flat", "tiny"])
def test_too_little_to_go_on(kind, rng):
    image = {"noise": rng.random((99, 99)), "flat": np.ones((99, 99)), "tiny": PHOTO[:20, :20]}[
        kind
    ]
    with pytest.warns(fk.DeblurWarning, match="too little"):
        assert fk.psfs.estimate(image).shape == (1, 1)


def test_every_library_and_a_given_size(xp):
    psf = fk.psfs.estimate(xp(observed((80, 80), fk.psfs.disk(3))[1], np.float32), 9)
    assert psf_error(psf, fk.psfs.disk(3)) < 0.1


def test_a_colour_jpeg_and_its_psf_for_reuse(run):
    case = scenes.observe(scenes.bundled("astronaut", 0.6, grey=False), fk.psfs.shake(15, 1), 0.02)
    Image.fromarray((case.blurred.clip(0, 1) * 255).round().astype(np.uint8)).save(
        "in.jpg", quality=90
    )
    outcome = run("deblur", "in.jpg", "--psf", "auto", "-o", "out.png", "--json")
    assert "PSF a free shape" in outcome.err
    sharp = np.asarray(Image.open("out.png")) / 255
    assert aligned_psnr(sharp[..., 1], case.truth[..., 1]) > case.psnr(case.blurred) + 3
    assert run("psf", "in.jpg", "--psf", "auto", "-o", "psf.tif", "--report", "psf.png").code == 0
    assert (
        psf_error(fk.read_image("psf.tif").pixels, np.array(json.loads(outcome.out)["psf"])) < 1e-5
    )


def test_a_large_photograph_is_read_in_regions():
    case = scenes.observe(scenes.mosaic((1300, 1500)), fk.psfs.disk(5), 0.01)
    case.blurred[:500, :700] = 1
    assert psf_error(fk.psfs.estimate(case.blurred.clip(0, 1), 21), fk.psfs.disk(5)) < 0.1


@pytest.mark.parametrize(
    ("turn", "fix"), [(np.flip, "180°"), (np.flipud, "top to bottom"), (np.transpose, "transpose")]
)
def test_a_turned_psf_is_noticed(turn, fix):
    case = scenes.observe(PHOTO, fk.psfs.shake(17, 2), 0.005)
    with pytest.warns(fk.DeblurWarning, match=fix):
        fk.deblur(case.blurred, turn(case.psf), quality="fast")


def as_jpeg(image, psf):
    case = scenes.observe(image, psf, 0.004)
    Image.fromarray(np.uint8(255 * case.blurred.clip(0, 1) + 0.5)).save("in.jpg", quality=75)
    return case


@pytest.mark.parametrize(
    ("psf", "name"),
    [(fk.psfs.disk(5), "disk"), (fk.psfs.motion(25, 10), "streak")],
    ids=["disk", "streak"],
)
def test_compression_does_not_hide_the_blur_and_auto_is_the_default(run, psf, name):
    case = as_jpeg(PHOTO, psf)
    assert f"PSF a {name}" in run("deblur", "in.jpg", "-o", "out.png").err
    assert (
        aligned_psnr(np.asarray(Image.open("out.png")) / 255, case.truth)
        > case.psnr(case.blurred) + 2
    )


def test_another_image_must_name_its_psf(run):
    np.save("in.npy", PHOTO)
    outcome = run("deblur", "in.npy", "-o", "out.npy")
    assert (outcome.code, "--psf points" in outcome.err) == (2, True)


def test_a_blur_that_texture_hides_is_warned_of():
    case = scenes.observe(scenes.bundled("grass")[:200, :200], fk.psfs.shake(31, 3), 0.01)
    with pytest.warns(fk.DeblurWarning, match="not found|doubtful") as said:
        psf = fk.psfs.estimate(case.blurred)
    assert (psf.size == 1) == ("not found" in str(said[0].message))


def test_one_edge_gives_no_streak_along_it(rng):
    y, x = np.indices((120, 120))
    image = np.tanh((x - 60 + y / 10) / 2) + 0.005 * rng.standard_normal(x.shape)
    with pytest.warns(fk.DeblurWarning, match="pass edge"):
        assert fk.psfs.estimate(image).size == 1


def test_a_lamps_mark_is_tried_at_night(data):
    photo = fk.read_image(data / "real/blurred/night_yard.png").pixels
    with pytest.warns(fk.DeblurWarning) as said:
        assert "lamp" in fk.deblur(photo, "auto", channel_axis=-1, quality="fast").psf_origin
    assert "doubtful" in str(said[0].message)
