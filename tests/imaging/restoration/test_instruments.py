"""Holes, highlights, photon noise, points of light and measured PSFs."""

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import tifffile
from astropy.io import fits

import flexkrylov as fk

from helpers import observed, psnr

PSF = fk.psfs.gaussian(1.5)


@pytest.mark.parametrize("how", ["nan", "mask", "masked array"])
@pytest.mark.parametrize("prior", ["wavelet", "none"])
def test_pixels_that_are_left_out_do_not_spread(how, prior, rng):
    truth, blurred = observed((80, 80), PSF)
    holes = rng.random(truth.shape) < 0.02
    holes[30:36, 40:46] = holes[:, 11] = True
    spoilt = np.where(holes, np.nan if how == "nan" else 50.0, blurred)
    spoilt = np.ma.array(spoilt, mask=holes) if how == "masked array" else spoilt
    image = fk.deblur(spoilt, PSF, prior=prior, mask=holes if how == "mask" else None).image
    whole = fk.deblur(blurred, PSF, prior=prior).image
    assert psnr(image[~holes], truth[~holes]) > psnr(whole[~holes], truth[~holes]) - 0.7
    assert abs(image - 0.5).max() < 0.6


def test_holes_on_every_library(xp):
    _, blurred = observed((30, 34), PSF)
    blurred[10:13, 12] = np.nan
    blurred = np.minimum(blurred, 0.7)
    blurred[20, 20] = -2
    image = xp.host(fk.deblur(xp(blurred), PSF).image)
    np.testing.assert_allclose(image, fk.deblur(blurred, PSF).image, atol=1e-9)


def test_a_saturated_highlight_does_not_ring(xp, rng):
    psf = fk.psfs.shake(15, seed=3)
    truth, _ = observed((96, 96), psf)
    truth[46:50, 46:50] = 12
    blurred = scipy.ndimage.convolve(truth, psf) + 0.005 * rng.standard_normal(truth.shape)
    clipped = np.minimum(blurred, 1)
    around = ~scipy.ndimage.binary_dilation(truth > 1, iterations=2)
    image = xp.host(fk.deblur(xp(clipped), psf).image)
    assert psnr(image[around], truth[around]) > psnr(clipped[around], truth[around]) + 6
    assert image[46:50, 46:50].mean() >= 1


@pytest.mark.parametrize("gain", [None, 1.0])
@pytest.mark.filterwarnings("ignore::flexkrylov.DeblurWarning")
def test_photon_noise_is_weighted(gain, rng):
    truth = 200 * (skimage.data.camera()[::2, ::2] / 255) ** 2.2
    counts = rng.poisson(scipy.ndimage.convolve(truth, PSF)).astype(float)
    uniform, weighted = (fk.deblur(counts, PSF, gain=g).image for g in (0, gain))
    sky = np.s_[:50, 150:]  # Brighter and so noisier than a typical pixel.
    assert psnr(weighted[sky], truth[sky]) > psnr(uniform[sky], truth[sky]) + 0.5


@pytest.mark.parametrize("prior", ["wavelet", "sparse"])
def test_stars_get_sharper_with_no_dark_ring(xp, prior, rng):
    ground = 0.1 if prior == "wavelet" else 0.0
    truth = np.full((72, 72), ground)
    truth[12::16, 12::16] += rng.uniform(2, 20, (4, 4))
    blurred = scipy.ndimage.convolve(truth, PSF) + 0.002 * rng.standard_normal(truth.shape)
    image = xp.host(fk.deblur(xp(blurred), PSF, prior=prior).image)
    assert image.max() > 4 * blurred.max()
    assert image.min() > ground - 0.02
    assert image.sum() == pytest.approx(truth.sum(), rel=0.02)


@pytest.mark.parametrize("prior", ["wavelet", "none"])
def test_noise_that_was_understated_stalls_and_warns(prior):
    truth, blurred = observed((64, 64), fk.psfs.gaussian(2), 0.02)
    with pytest.warns(fk.DeblurWarning, match="stalled"):
        result = fk.deblur(blurred, fk.psfs.gaussian(2), noise=0.008, prior=prior)
    assert result.stop_reason is fk.StopReason.STALLED
    assert psnr(result.image, truth) > psnr(blurred, truth) - 3


def test_a_psf_that_is_too_wide_warns_and_does_not_ring():
    truth = skimage.data.camera()[100:228, 200:328] / 255
    blurred = scipy.ndimage.gaussian_filter(truth, 0.8)
    with pytest.warns(fk.DeblurWarning, match="PSF may"):
        image = fk.deblur(blurred, fk.psfs.disk(6)).image
    assert np.ptp(image) < 2 * np.ptp(truth)


def test_hot_pixels_and_cosmic_rays_are_left_out_and_counted():
    truth, blurred = observed((200, 200), PSF, 0.003)
    clean = fk.deblur(blurred, PSF)
    blurred[[20, 25, 30], [20, 30, 22]] = 3, -1, 2
    blurred[np.arange(100, 112), np.arange(60, 72)] += 1.5
    result = fk.deblur(blurred, PSF)
    assert (clean.defects, result.defects) == (0, 15)
    assert psnr(result.image, truth) > psnr(clean.image, truth) - 0.1


def test_a_measured_psf_loses_its_pedestal_and_is_centred(rng):
    truth, blurred = observed((64, 64), PSF)
    bead = np.pad(PSF / PSF.max(), ((4, 14), (12, 6))) * 3000 + 140
    with pytest.warns(fk.DeblurWarning) as said:
        image = fk.deblur(blurred, bead + 2 * rng.standard_normal(bead.shape)).image
    assert "psf_pedestal" in str(said[0].message)
    assert "psf_center" in str(said[1].message)
    assert psnr(image, truth) > psnr(fk.deblur(blurred, PSF).image, truth) - 0.5


def test_a_real_bead_is_mended(data):
    bead = tifffile.imread(data / "instruments/psf.tif")
    with pytest.warns(fk.DeblurWarning) as said:
        fk.deblur(np.ones((8, 16, 16)), bead)
    assert "pedestal of 14" in str(said[0].message)
    assert "(30, 71, 64)" in str(said[1].message)


@pytest.mark.filterwarnings("ignore::flexkrylov.DeblurWarning")
def test_the_double_nucleus_of_ngc_5419(data):
    blurred = fits.getdata(data / "instruments/n5419f555w_pc_derot_cutout.fits")
    result = fk.deblur(blurred, fits.getdata(data / "instruments/n5419_sin100_psf_pc2scale.fits"))
    image = result.image
    assert result.stop_reason is not fk.StopReason.MAX_ITERATIONS
    assert image.sum() == pytest.approx(blurred.sum(), rel=0.01)
    assert image.min() >= 0
    image, blurred = image[80:120, 80:120], blurred[80:120, 80:120]
    peaks = (image == scipy.ndimage.maximum_filter(image, 5)) & (image > 1.3 * blurred)
    assert (peaks & (image > blurred.max())).sum() == 2
    # A ring would dig below the galaxy's own light.
    near = scipy.ndimage.binary_dilation(image > blurred.max(), iterations=4)
    assert image[near].min() > 0.85 * blurred[near].min()
