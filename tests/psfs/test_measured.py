"""A measured PSF is cleaned, and one that is computed or stacked holds the right light."""

import numpy as np
import pytest
import scipy.ndimage

import flexkrylov as fk

from skies import psf_error

PSF = fk.psfs.gaussian(1.5)
WIDE = np.pad(PSF, 24) / PSF.max()
NOISE = np.random.default_rng(0).normal(0, 3, WIDE.shape)


def used(psf, **options):
    return fk.deblur(np.ones((70, 70)), psf, **options).psf


@pytest.mark.parametrize(
    ("psf", "said"),
    [
        (10_000 + 300 * WIDE + NOISE, "pedestal of 1e"),
        ((300 * WIDE + NOISE).clip(0), "noise of"),
        (np.pad(100 + 300 * WIDE + NOISE, 9), "pedestal of"),
        (np.fft.ifftshift(WIDE), "wrapped round"),
        (WIDE[18:, :-10], "centred on the peak"),
    ],
    ids=["offset", "clipped noise", "padding", "wrapped", "off the middle"],
)
def test_it_is_cleaned_and_that_is_said(psf, said):
    with pytest.warns(fk.DeblurWarning, match=said):
        found = used(psf)
    middle = tuple(slice(n // 2 - 3, n // 2 + 4) for n in found.shape)
    assert found[middle].sum() > 0.93
    assert psf_error(found[middle], PSF[3:-3, 3:-3]) < 0.1


def test_a_given_pedestal_leaves_no_noise():
    assert used(100 + 300 * WIDE + NOISE, psf_pedestal=100).max() > 0.93 * PSF.max()


@pytest.mark.parametrize(
    "psf",
    [np.ones((9, 9)), fk.psfs.gaussian(9)[30:-30, 30:-30], np.eye(9), fk.psfs.shake(21, 4)],
    ids=["box", "cut", "line", "shake"],
)
def test_a_plain_psf_is_left_alone(psf):
    assert used(psf).max() == pytest.approx(psf.max() / psf.sum(), rel=1e-4)


def test_binning_an_even_psf_shifts_nothing():
    line = np.exp(-(((np.arange(42) - 20.5) / 3) ** 2) / 2)
    found = used(np.outer(line, line), psf_scale=2)
    np.testing.assert_allclose(
        scipy.ndimage.center_of_mass(found), np.array(found.shape) // 2, atol=0.01
    )


def test_a_spacing_in_nanometres_is_noticed():
    with pytest.warns(fk.DeblurWarning, match="nanometres"):
        fk.psfs.microscope(spacing=(20, 20), na=1.4, wavelength=520, index=1.515)
    with pytest.raises(fk.InputError, match="in µm"):
        fk.psfs.microscope(spacing=(300, 130, 130), na=1.4, wavelength=520, index=1.515)


def test_widefield_reaches_across_the_stack():
    psf = fk.deblur(
        np.ones((24, 50, 50)), "widefield:1.4,520,1.515", spacing=(0.3, 0.15, 0.15), quality="fast"
    ).psf
    assert psf.shape == (47, 99, 99)


@pytest.mark.parametrize("seed", [1, 2])
def test_stars_on_a_nebula_bring_none_of_it(seed):
    rng, psf, stars = np.random.default_rng(seed), fk.psfs.moffat(2.4, 3.0), np.zeros((300, 300))
    np.add.at(stars, tuple(rng.integers(0, 300, (2, 300))), 10 ** rng.uniform(3, 5.3, 300))
    cloud = scipy.ndimage.gaussian_filter(rng.standard_normal(stars.shape), 14)
    image = 500 * np.exp(cloud / cloud.std()) + scipy.ndimage.convolve(stars, psf)
    found = fk.psfs.from_points(image + rng.normal(0, 3, stars.shape))
    assert found.max() == pytest.approx(psf.max(), rel=0.1)
