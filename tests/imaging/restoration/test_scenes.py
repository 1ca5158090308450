"""Scenes that are no ordinary photograph: stripes, flat shapes, stars, offsets and borders."""

import numpy as np
import pytest
import scipy.ndimage
import tifffile

import flexkrylov as fk

import catalogue
import instruments
import scenes
from helpers import observed, psnr

SHAKE = fk.psfs.shake(21, 7)


@pytest.mark.parametrize("kind", ["façade", "flat shapes", "print", "crowded stars"])
def test_less_noise_gives_a_better_picture_and_the_noise_is_found(kind):
    scene, scores = catalogue.KINDS[kind](catalogue.REPORTED), []
    for noise in (0.02, 0.005, 0.001):
        case = scenes.observe(scene, SHAKE, noise)
        result = fk.deblur(case.blurred, SHAKE)
        scores.append(case.psnr(result.image))
        assert result.noise == pytest.approx(noise, rel=0.6)
    assert scores[0] + 1 < scores[1] < scores[2] - 1


def test_a_noise_that_is_given_overrules():
    case = scenes.observe(catalogue.KINDS["portrait"](0), SHAKE, 0.005)
    right, tenfold = (fk.deblur(case.blurred, SHAKE, noise=noise) for noise in (0.005, 0.05))
    assert tenfold.noise == 0.05
    assert case.psnr(tenfold.image) < case.psnr(right.image) - 2


def test_faint_and_bright_stars_keep_their_light():
    assert abs(instruments.light_of_simulated_stars() - 1).max() < 0.06


@pytest.mark.parametrize("background", [None, 100])
def test_points_dig_no_holes_below_an_offset(background, rng):
    truth, psf = np.full((120, 120), 100.0), fk.psfs.gaussian(1.8)
    truth[15::30, 15::30] += 3e4
    image = rng.poisson(scipy.ndimage.convolve(truth, psf)).astype(float)
    image[3, 4] = -1
    assert fk.deblur(image, psf, background=background).image.min() > 100 - 15


def test_a_black_border_is_left_out_and_stays():
    psf = fk.psfs.gaussian(1.5)
    truth, blurred = observed((120, 120), psf)
    inside = np.s_[9:, :-14]
    shifted = np.pad(blurred[inside], ((9, 0), (0, 14)))
    result, cropped = fk.deblur(shifted, psf), fk.deblur(blurred[inside], psf).image
    assert result.border == np.sum(shifted == 0) == np.sum(result.image == 0)
    assert psnr(result.image[inside], truth[inside]) > psnr(cropped, truth[inside]) - 0.5


def test_a_real_hollow_bead_is_a_shell(data):
    bead, psf = (tifffile.imread(data / f"instruments/bead_{x}.tif") for x in ("data", "kernel"))
    image = fk.deblur(bead, psf).image
    bright = np.argwhere(image > 0.25 * image.max())
    depth, height, width = np.ptp(bright, axis=0) + 1
    assert abs(height - width) <= 2
    assert depth >= 6
    z, y, x = bright.mean(axis=0).round().astype(int)
    assert image[z, y, x] < 0.4 * min(image[z, y, :x].max(), image[z, y, x:].max())


@pytest.mark.filterwarnings("ignore:the PSF")
@pytest.mark.parametrize("kind", ["close-up", "galaxies"])
def test_smoothed_noise_under_a_shake_is_not_restored_as_detail(kind):
    case = catalogue.FLAWS["correlated noise"](catalogue.KINDS[kind](1), SHAKE, 0)
    assert case.psnr(fk.deblur(case.blurred, SHAKE).image) > case.psnr(case.blurred) + 5


def test_a_bar_code_is_not_taken_for_a_smooth_scene():
    case = scenes.observe(catalogue.KINDS["bar code"](1), fk.psfs.gaussian(1.6), 0.005)
    assert case.psnr(fk.deblur(case.blurred, case.psf).image) > case.psnr(case.blurred) + 14


def test_lamps_that_lie_close_together_do_not_ring():
    case = catalogue.at_night(catalogue.KINDS["print"](1), fk.psfs.disk(4), 155)
    assert case.psnr(fk.deblur(case.blurred, case.psf).image) > case.psnr(case.blurred) + 9


def test_stars_on_a_gradient_get_no_dark_rings(rng):
    sky, psf = np.linspace(200, 900, 130) + np.zeros((120, 1)), fk.psfs.moffat(fwhm=3.5, beta=3)
    truth = sky.copy()
    truth[15::30, 20::30] += 2e4
    result = fk.deblur(1.0 * rng.poisson(scipy.ndimage.convolve(truth, psf)), psf).image
    assert ((result - sky) / sky**0.5).min() > -4
