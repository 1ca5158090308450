"""`algorithm="richardson-lucy"`, against the textbook's iteration."""

import numpy as np
import pytest
from scipy import ndimage

import flexkrylov as fk

from helpers import difference, observed, psnr

SHAKE = fk.psfs.shake(11, 2)


def lucy(image, psf=SHAKE, **keywords):
    return fk.deblur(image, psf, algorithm="richardson-lucy", **keywords)


def textbook(image, psf, steps):
    x = np.ones_like(image)
    for _ in range(steps):
        x = x * ndimage.correlate(image / ndimage.convolve(x, psf, mode="wrap"), psf, mode="wrap")
    return x


@pytest.mark.parametrize(("steps", "background"), [(None, None), (7, 40)])
def test_it_is_the_textbooks_iteration(xp, rng, steps, background):
    light = ndimage.convolve(observed((48, 50), SHAKE)[0], SHAKE, mode="wrap")
    image, offset = 1.0 * rng.poisson(2000 * light), background or 0
    keywords = {"boundary": "periodic", "max_iterations": steps, "background": background}
    result = lucy(xp(image + offset), saturation=np.inf, **keywords)
    assert difference(xp.host(result.image) - offset, textbook(image, SHAKE, steps or 25)) < 1e-9
    assert (result.iterations, result.prior) == (steps or 25, "none")
    assert result.residuals[-1] < result.residuals[0] / 2


def test_edges_holes_and_tiles_cost_little():
    truth, image = observed((150, 160), SHAKE, 0.003)
    whole, mask = lucy(image).image, np.zeros(image.shape, bool)
    assert psnr(whole, truth) > psnr(image, truth) + 3
    assert psnr(lucy(image, tile=80).image, truth) == pytest.approx(psnr(whole, truth), abs=0.1)
    mask[60:64, 50:90] = True
    assert psnr(lucy(np.where(mask, 50, image), mask=mask).image, truth) > psnr(whole, truth) - 0.5


def test_data_below_zero_are_lifted():
    truth, image = observed((80, 80), SHAKE, 0.003)
    assert psnr(lucy(image - 0.5).image + 0.5, truth) > psnr(image, truth) + 3


def test_amplified_noise_names_its_own_remedy():
    image = observed((96, 96), SHAKE, 0.03)[1]
    with pytest.warns(fk.DeblurWarning, match="fewer steps"):
        lucy(image, max_iterations=400)
