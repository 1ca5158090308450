"""What `deblur` makes of ordinary images, with each of its choices."""

import numpy as np
import pytest
import scipy.ndimage
from skimage.restoration import richardson_lucy

import flexkrylov as fk
from flexkrylov.imaging.restoration.richardson_lucy import richardson_lucy as peer
from flexkrylov.solvers.interface.functions import RECURRENCES

from helpers import difference, observed, observed_color, psnr, scene

SHAKE = fk.psfs.shake(9, seed=2)
BLURS = {"gaussian": fk.psfs.gaussian(1.5), "disk": fk.psfs.disk(3), "shake": SHAKE}


@pytest.mark.parametrize("blur", BLURS)
@pytest.mark.parametrize("noise", [0.003, 0.01, 0.05])
def test_the_picture_beats_tuned_richardson_lucy(blur, noise):
    psf = BLURS[blur]
    truth, blurred = observed((96, 96), psf, noise)
    padded = np.pad(blurred, 16, "reflect")
    peer = max(
        psnr(richardson_lucy(padded, psf, steps)[16:-16, 16:-16], truth)
        for steps in (2, 4, 8, 16, 32, 64)
    )
    for quality in ("fast", "balanced", "best"):
        result = fk.deblur(blurred, psf, quality=quality)
        assert psnr(result.image, truth) > peer, quality
        assert result.noise == pytest.approx(noise, rel=0.45)
        assert result.iterations == len(result.residuals) > 0


def test_the_benchmarks_richardson_lucy_is_as_good_as_scikit_images(xp):
    truth, blurred = observed((64, 64), SHAKE)
    theirs = richardson_lucy(np.pad(blurred, 16, "edge"), SHAKE, 20)[16:-16, 16:-16]
    assert psnr(xp.host(peer(xp(blurred), SHAKE)), truth) > psnr(theirs, truth) - 0.3


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-3)])
@pytest.mark.parametrize("kind", ["grey", "color", "volume", "signal"])
def test_every_library_gives_numpys_image(xp, kind, dtype, tolerance):
    psf, axis = SHAKE, None
    if kind == "color":
        (truth, blurred), axis = observed_color((33, 41), psf), -1
    else:
        shape, psf = {
            "grey": ((33, 41), SHAKE),
            "volume": ((11, 19, 21), fk.psfs.gaussian(0.7, 1, 1)),
            "signal": ((301,), np.hanning(9) / 4),
        }[kind]
        truth, blurred = observed(shape, psf)
    expected = fk.deblur(blurred.astype(dtype), psf, channel_axis=axis).image
    image = xp.host(fk.deblur(xp(blurred, dtype), xp(psf), channel_axis=axis).image)
    assert image.dtype == dtype
    assert difference(image, expected) < tolerance
    assert psnr(image, truth) > psnr(blurred, truth) + 2


@pytest.mark.parametrize(
    "keywords",
    [
        {"quality": "fast"},
        {"quality": "best"},
        {"method": "flsqr"},
        {"method": "fcgls"},
        {"method": "faflsmr"},
        {"prior": "none"},
        {"prior": "sparse", "p": 1.5},
        {"regularization": "discrepancy"},
        {"regularization": "ncp"},
        {"regularization": "discrepancy", "nonnegative": True},
        {"nonnegative": True},
        {"gain": 1e-5},
        {"tile": 24},
    ],
    ids=str,
)
def test_each_choice_sharpens(xp, keywords):
    truth, blurred = observed((48, 52), SHAKE)
    image = xp.host(fk.deblur(xp(blurred), SHAKE, **keywords).image)
    assert psnr(image, truth) > psnr(blurred, truth) + 2


@pytest.mark.parametrize(
    ("boundary", "mode"), [("periodic", "wrap"), ("zero", "constant"), ("reflective", "reflect")]
)
@pytest.mark.parametrize("prior", ["wavelet", "none"])
def test_a_boundary_that_is_known_is_used(boundary, mode, prior, rng):
    truth = scene((64, 70))
    blurred = scipy.ndimage.convolve(truth, SHAKE, mode=mode)
    blurred += 0.003 * rng.standard_normal(truth.shape)
    image = fk.deblur(blurred, SHAKE, boundary=boundary, prior=prior).image
    assert psnr(image, truth) > psnr(blurred, truth) + 5


@pytest.mark.filterwarnings("ignore::flexkrylov.DeblurWarning")
def test_light_that_was_blurred_is_best_deblurred_as_light(xp):
    truth, _ = observed((48, 52), SHAKE)
    blurred = scipy.ndimage.convolve(((truth + 0.055) / 1.055) ** 2.4, SHAKE)
    photo = xp(1.055 * blurred ** (1 / 2.4) - 0.055)
    plain, linear = (
        xp.host(fk.deblur(photo, SHAKE, linear_light=on).image) for on in (False, True)
    )
    assert psnr(linear, truth) > psnr(plain, truth) + 2


def test_colours_gain_from_sharing_their_edges():
    truth, blurred = observed_color((80, 80), SHAKE, 0.02)
    apart = fk.deblur(blurred, SHAKE, axes=(0, 1)).image
    together = fk.deblur(blurred, SHAKE, channel_axis=-1).image
    assert psnr(together, truth) > psnr(apart, truth) + 0.5


def test_each_channel_may_have_its_own_psf():
    psfs = [SHAKE, fk.psfs.disk(3)]
    truth, blurred = np.stack([observed((60, 60), psf) for psf in psfs], axis=1)
    image = fk.deblur(blurred, psfs, channel_axis=0).image
    for channel, psf in enumerate(psfs):
        assert np.allclose(image[channel], fk.deblur(blurred[channel], psf).image)
        assert psnr(image[channel], truth[channel]) > psnr(blurred[channel], truth[channel]) + 4


def test_frames_are_deblurred_one_by_one():
    frames = np.stack([observed((40, 44), SHAKE, seed=seed)[1] for seed in range(3)])
    image = fk.deblur(frames, SHAKE, axes=(1, 2)).image
    assert np.allclose(image[2], fk.deblur(frames[2], SHAKE).image)


@pytest.mark.parametrize("limit", [0, 1, 3])
@pytest.mark.parametrize("prior", ["wavelet", "none"])
def test_the_cap_on_iterations_holds(prior, limit):
    result = fk.deblur(observed((40, 40), SHAKE)[1], SHAKE, prior=prior, max_iterations=limit)
    assert (result.iterations, result.stop_reason) == (limit, fk.StopReason.MAX_ITERATIONS)


def test_progress_rises_to_one():
    shares = []
    fk.deblur(observed((64, 64), SHAKE)[1], SHAKE, tile=32, progress=shares.append)
    assert shares == sorted(shares)
    assert len(set(shares)) > 4
    assert shares[-1] == 1


@pytest.mark.parametrize(("quality", "least"), [("balanced", 34.1), ("best", 34.3)])
def test_real_camera_shake(data, quality, least):
    from levin import scores

    found = scores(data / "levin", lambda *case: fk.deblur(*case, quality=quality).image)
    assert len(found) == 16
    assert np.mean(found) >= least


@pytest.mark.parametrize("method", ["flsqr", "fcgls", "faflsmr"])
def test_the_method_is_the_one_that_runs(method, monkeypatch):
    begun, recurrence = [], RECURRENCES[method]
    monkeypatch.setitem(RECURRENCES, method, lambda *given: begun.append(1) or recurrence(*given))
    fk.deblur(observed((48, 52), SHAKE)[1], SHAKE, method=method)
    assert begun
