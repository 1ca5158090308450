"""`noise` as an array."""

import dask.array as da
import numpy as np
import pytest
import xarray
from scipy import ndimage

import flexkrylov as fk

from helpers import difference, observed, psnr

PSF = fk.psfs.gaussian(1.5)


def patchy(shape=(96, 128)):
    """Return a scene, its image with a strip that is 12 times as noisy, and the map of that."""
    truth, clean = observed(shape, PSF, 0)
    errors = np.full(shape, 0.004)
    errors[:, : shape[1] // 3] = 0.05
    return truth, clean + errors * np.random.default_rng(0).normal(size=shape), errors


@pytest.mark.parametrize("prior", ["wavelet", "starlet"])
def test_each_part_gets_its_own_noise(prior):
    truth, image, errors = patchy()
    result = fk.deblur(image, PSF, noise=errors, prior=prior, resolution=0)
    assert result.noise == pytest.approx(0.004, rel=0.1)
    assert not result.defects
    for part in (np.s_[:, :40], np.s_[:, 48:]):
        alone = fk.deblur(image[part], PSF, noise=errors[part][0, 0], prior=prior, resolution=0)
        assert psnr(result.image[part], truth[part]) > psnr(alone.image, truth[part]) - 0.7


@pytest.mark.parametrize("prior", ["wavelet", "starlet"])
def test_an_even_map_is_its_number(xp, prior):
    image = observed((48, 48), PSF, 0.01)[1]
    mapped = fk.deblur(xp(image), PSF, noise=xp(np.full(image.shape, 0.01)), prior=prior).image
    assert difference(xp.host(mapped), fk.deblur(image, PSF, noise=0.01, prior=prior).image) < 2e-3


@pytest.mark.parametrize("doubt", [30, np.inf, np.nan])
@pytest.mark.parametrize("prior", ["wavelet", "starlet"])
def test_pixels_with_a_large_error_are_not_believed(prior, doubt):
    truth, image = observed((64, 64), PSF, 0.005)
    bad = ndimage.binary_dilation(np.random.default_rng(0).random(image.shape) < 0.003)
    errors = np.where(bad, doubt, 0.005)
    result, clean = (fk.deblur(x, PSF, noise=errors, prior=prior) for x in (image + 9 * bad, image))
    assert psnr(result.image, truth) > psnr(clean.image, truth) - 0.1


def test_a_map_is_cut_with_the_image():
    _, image, errors = patchy((150, 160))
    frames, keywords = np.stack([image, image]), {"tile": 80, "quality": "fast"}
    expected = fk.deblur(image, PSF, noise=errors, **keywords).image
    lazy = fk.deblur(da.from_array(frames, 70), PSF, noise=errors, axes=(1, 2), **keywords)
    assert difference(lazy.image.compute()[1], expected) < 1e-6
    named, beside = (
        xarray.DataArray(image, dims=["y", "x"]),
        xarray.DataArray(errors.T, dims=["x", "y"]),
    )
    assert difference(fk.deblur_xarray(named, PSF, noise=beside, **keywords), expected) < 1e-6


@pytest.mark.parametrize(
    ("errors", "words"),
    [
        (np.ones((40, 41)), r"noise has shape \(40, 41\)"),
        (np.ones((40, 40)) - 2 * np.eye(40), "negative values"),
        (np.ones((40, 40), complex), "real standard deviations"),
    ],
)
def test_a_bad_map_is_named(errors, words):
    with pytest.raises(fk.InputError, match=words):
        fk.deblur(observed((40, 40), PSF)[1], PSF, noise=errors)


@pytest.mark.parametrize("prior", ["wavelet", "starlet"])
def test_an_error_of_zero_does_not_make_a_pixel_exact(prior):
    stars = np.zeros((96, 96))
    stars[12::24, 12::24] = 4000
    counts = 1.0 * np.random.default_rng(0).poisson(3 + ndimage.convolve(stars, PSF))
    result = fk.deblur(counts, PSF, prior=prior, noise=np.sqrt(counts)).image
    assert result[12::24, 12::24].min() > 1.5 * counts.max()
    assert result.sum() == pytest.approx(counts.sum(), rel=0.05)
