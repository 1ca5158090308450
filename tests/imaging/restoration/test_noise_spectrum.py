"""Noise that has been smoothed counts as the white noise that it was made of."""

import numpy as np
import pytest
from scipy import ndimage, optimize

import flexkrylov as fk
from flexkrylov.imaging.measurement import nonnegative

from cases import trades

#: Each filter, and the limits of the noise that is found. Its high frequencies alone have far less.
FILTERS = {
    "none": (lambda noise: noise, 0.93, 1.07),
    "Gaussian": (lambda noise: ndimage.gaussian_filter(noise, 0.6), 0.65, 1.2),
}


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("fwhm", [2.2, 4])
def test_the_noise_is_that_which_the_psf_passes(rng, name, fwhm):
    psf, truth = fk.psfs.moffat(fwhm=fwhm, beta=3), trades.nebula(rng, (200, 200))
    image = ndimage.convolve(20 * truth / truth.std(), psf)
    smoothed, low, high = FILTERS[name]
    image += smoothed(rng.standard_normal(image.shape))
    assert low < fk.deblur(image, psf, prior="starlet", quality="fast").noise < high


@pytest.mark.parametrize("seed", range(3))
def test_an_empty_sky_has_its_noise_found_and_gets_few_false_stars(seed):
    sky = 100 + np.random.default_rng(seed).standard_normal((400, 400))
    result = fk.deblur(sky, fk.psfs.moffat(fwhm=4, beta=3), prior="starlet")
    assert result.noise == pytest.approx(1, rel=0.04)
    assert ndimage.label(result.image > 101)[1] <= 5


def test_a_halftone_is_not_taken_for_smoothed_noise(rng):
    y, x = np.indices((160, 160))
    truth = 128 + 80 * np.sign(np.sin(1.1 * x) * np.sin(1.1 * y) + np.sin(x / 25) / 2)
    image = ndimage.convolve(truth, psf := fk.psfs.gaussian(0.6)) + rng.standard_normal(x.shape)
    assert np.std(fk.deblur(image, psf).image - truth) < np.std(image - truth) / 4


def test_nonnegative_least_squares_agrees_with_scipys(rng):
    A, b = rng.normal(size=(20, 9, 4)), rng.normal(size=(20, 9))
    found = nonnegative.minimizer(A.mT @ A, (A.mT @ b[..., None])[..., 0])
    expected = [optimize.nnls(*problem)[0] for problem in zip(A, b, strict=True)]
    np.testing.assert_allclose(found, expected, atol=1e-10)
