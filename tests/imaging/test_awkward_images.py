"""Images and PSFs that break other tools."""

import numpy as np
import pytest
import scipy.ndimage
from hypothesis import example, given
from hypothesis import strategies as st

import flexkrylov as fk

from helpers import difference, observed, observed_color, psnr

PSF = fk.psfs.shake(9, seed=2)
TRUTH, BLURRED = observed((56, 60), PSF)
PRIORS = ["wavelet", "sparse", "none"]


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.filterwarnings("ignore::flexkrylov.DeblurWarning")
def test_a_square_on_black_is_finite_and_sharper(prior):
    truth = np.zeros((48, 48))
    truth[18:30, 18:30] = 1
    blurred = scipy.ndimage.convolve(truth, PSF)
    assert psnr(fk.deblur(blurred, PSF, prior=prior).image, truth) > psnr(blurred, truth) + 3


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("value", [0, 0.4, -3, 1e6])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_constant_stays(xp, prior, value, dtype):
    image = fk.deblur(xp(np.full((20, 24), value), dtype), PSF, prior=prior).image
    np.testing.assert_allclose(xp.host(image), value, rtol=1e-4)


@pytest.mark.parametrize(("factor", "shift"), [(1e-6, 0), (1e12, 0), (1, -5), (300, 1000)])
def test_the_units_are_kept(factor, shift):
    image = fk.deblur((BLURRED * factor + shift).astype(np.float32), PSF).image
    assert psnr((image - shift) / factor, fk.deblur(BLURRED, PSF).image) > 60


@pytest.mark.parametrize("dtype", ["u1", "u2", ">u2", "i4", "f2"])
def test_any_real_dtype_gives_floating_point(dtype):
    image = fk.deblur((BLURRED * 200).round().astype(dtype), PSF).image
    assert image.dtype.kind == "f"
    assert psnr(image / 200, TRUTH) > psnr(BLURRED, TRUTH) + 6


def test_rgb_keeps_its_brightness_and_needs_its_axis_named():
    truth, blurred = observed_color((50, 50), PSF)
    image = fk.deblur(blurred, PSF, channel_axis=-1).image
    np.testing.assert_allclose(image.mean(axis=(0, 1)), truth.mean(axis=(0, 1)), rtol=0.005)
    first = fk.deblur(np.moveaxis(blurred, -1, 0), PSF, channel_axis=0).image
    np.testing.assert_allclose(np.moveaxis(first, 0, -1), image, atol=1e-9)
    with pytest.raises(ValueError, match="channel_axis"):
        fk.deblur(blurred, PSF)


@pytest.mark.parametrize(
    "keywords", [{}, {"prior": "sparse"}, {"prior": "none"}, {"boundary": "periodic"}, {"tile": 20}]
)
@pytest.mark.filterwarnings("ignore::flexkrylov.DeblurWarning")
def test_an_even_asymmetric_psf_does_not_shift_an_impulse(keywords):
    psf = np.arange(1.0, 17).reshape(4, 4) ** 2
    blurred = np.zeros((40, 40))
    blurred[19:23, 15:19] = psf / psf.sum()  # Its centre, (2, 2), lies on (21, 17).
    image = fk.deblur(blurred, psf, **keywords).image
    assert np.unravel_index(image.argmax(), image.shape) == (21, 17)
    assert image.max() > 1.3 * blurred.max()


@given(shape=st.lists(st.sampled_from([1, 2, 3, 11, 17, 19]), min_size=1, max_size=3))
@example(shape=[1])
@example(shape=[1, 1])
@pytest.mark.filterwarnings("ignore::flexkrylov.DeblurWarning")
def test_any_shape_comes_back(shape):
    psf = np.ones([3] * len(shape)) / 3 ** len(shape)
    _, blurred = observed(tuple(shape), psf)
    image = fk.deblur(blurred, psf).image
    assert image.shape == tuple(shape)
    assert abs(image - blurred).max() < 0.7


@pytest.mark.parametrize(
    "variant",
    [PSF * 255, PSF * 32.5, np.dstack([PSF] * 3), np.pad(PSF, 60), PSF.tolist()],
    ids=["255", "32.5", "rgb", "larger than the image", "lists"],
)
def test_the_form_of_a_psf_does_not_matter(variant):
    assert difference(fk.deblur(BLURRED, variant).image, fk.deblur(BLURRED, PSF).image) < 1e-9


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"psf": np.zeros((3, 3))}, "psf"),
        ({"psf": np.full((3, 3), np.nan)}, "psf.*NaN"),
        ({"psf": -PSF}, "psf.*positive"),
        ({"psf": np.ones((5, 5, 5))}, "psf.*axes"),
        ({"psf": np.ones(5)}, "psf has shape"),
        ({"image": np.ones((0, 4))}, "image has shape"),
        ({"image": BLURRED + 0j}, "image is complex"),
        ({"image": "photo.png"}, "image is a str"),
        ({"noise": -1}, "noise"),
        ({"prior": "tv"}, "prior.*wavelet"),
        ({"quality": "good"}, "quality.*balanced"),
        ({"boundary": "wrap"}, "boundary.*periodic"),
        ({"channel_axis": 2}, "channel_axis"),
        ({"mask": np.ones((3, 3), bool)}, "mask has shape"),
        ({"max_memory": "plenty"}, "max_memory"),
        ({"max_memory": "1kB"}, "raise max_memory"),
        ({"method": "fcgls", "regularization": "gcv"}, "fcgls cannot honour regularization"),
    ],
)
def test_bad_input_is_named(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fk.deblur(**{"image": BLURRED, "psf": PSF} | keywords)


@pytest.mark.parametrize("quality", ["fast", "balanced", "best"])
def test_a_psf_of_one_pixel_changes_next_to_nothing(quality, rng):
    image = rng.integers(0, 256, (40, 40), np.uint8)
    assert abs(fk.deblur(image, [[1]], quality=quality).image - image).max() < 1


@pytest.mark.filterwarnings("ignore::flexkrylov.DeblurWarning")
def test_the_edges_of_a_drawing_are_not_noise():
    squares = np.kron(np.indices((8, 8)).sum(axis=0) % 2, np.ones((5, 5))) * 100 + 50
    blurred = scipy.ndimage.uniform_filter(squares, 2).astype(np.uint8)
    assert fk.deblur(blurred, np.ones((2, 2))).noise < 1


def test_a_crop_has_no_ripples_at_its_border():
    psf = fk.psfs.disk(5)
    truth, blurred = observed((128, 128), psf)
    border = np.pad(np.zeros((112, 112), bool), 8, constant_values=True)
    error = (fk.deblur(blurred, psf).image - truth) ** 2
    assert error[border].mean() < 0.6 * ((blurred - truth) ** 2)[border].mean()
    assert error[border].mean() < 3 * error[~border].mean()
