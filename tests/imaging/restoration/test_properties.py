"""What holds for every scene of the generator. The kinds that are set aside are left out."""

import functools

import numpy as np
import pytest
from scipy import ndimage

import flexkrylov as fk
from flexkrylov.imaging.measurement.patch_spectra import Bands

from cases import generator

SHAPES = {1: (600,), 2: (72, 80), 3: (14, 24, 28)}
every_kind = pytest.mark.parametrize("kind", generator.FITTED)
#: Under a cone that is longer than the volume, the result does gain light, and says so.
pytestmark = pytest.mark.filterwarnings("ignore:the result has .* times the image's light")


@functools.cache
def restored(kind):
    case = generator.draw(kind, 7, SHAPES[len(generator.KINDS[kind].shape)])
    return case, sharpened(case, case.image)


def sharpened(case, image, psf=None, **keywords):
    return fk.deblur(image, case.psf if psf is None else psf, **case.keywords, **keywords).image


def assert_alike(case, result, expected, share):
    """The two differ by no more than this `share` of their error."""
    difference = case.error(result) - case.error(expected)
    assert np.linalg.norm(difference) < share * np.linalg.norm(case.error(expected))


@every_kind
def test_the_result_is_better_than_the_input(kind):
    case, result = restored(kind)
    assert case.gain(result) > 0


@every_kind
def test_the_result_follows_a_scale(kind):
    case, result = restored(kind)
    assert_alike(case, sharpened(case, case.image * 3e4) / 3e4, result, 0.05)


@every_kind
def test_the_result_follows_an_offset(kind):
    # Both lie well above 0, which would else bound only one of them.
    case = restored(kind)[0]
    low, high = (sharpened(case, np.float64(case.image) + c) - c for c in (5, 37.3))
    assert_alike(case, high, low, 0.05)


@every_kind
@pytest.mark.parametrize("turn", ["flip", "transpose"])
def test_the_result_turns_with_the_image(kind, turn):
    case, result = restored(kind)

    def turned(x):
        return np.flip(x, 0) if turn == "flip" else np.swapaxes(x, 0, case.psf.ndim - 1)

    back = turned(sharpened(case, turned(case.image), turned(case.psf)))
    assert case.gain(back) == pytest.approx(case.gain(result), abs=0.3)


@every_kind
@pytest.mark.parametrize("change", ["masked", "nudged"])
def test_one_pixel_hardly_moves_the_result(kind, change):
    case, result = restored(kind)
    image = case.image.copy()
    if change == "masked":
        image.flat[0] = np.nan
    else:
        image.flat[image.argmax()] += 0.1 * case.noise
    assert case.gain(sharpened(case, image)) == pytest.approx(case.gain(result), abs=0.3)


def test_the_contrast_does_not_depend_on_the_order_of_the_axes():
    psf = generator.draw("photographs", 9).psf
    one, other = (Bands.of(x, (32, 32)) for x in (psf, psf.T))
    patch = ndimage.gaussian_filter(np.random.default_rng(0).random((32, 32)), (3, 1))
    contrasts = (
        b.contrast @ abs(np.fft.rfftn(x).ravel()) ** 2 for b, x in ((one, patch), (other, patch.T))
    )
    assert next(contrasts) == pytest.approx(next(contrasts), rel=1e-9)
