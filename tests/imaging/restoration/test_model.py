"""The terms of the variance V, the clipping, the gaps, and the check of the result."""

from unittest import mock

import numpy as np
import pytest
import skimage.data
import tifffile
from scipy import ndimage

import flexkrylov as fk
from flexkrylov.imaging.restoration import sources

from cases import generator, trades
from helpers import observed, psnr, scene

PHOTO = skimage.data.camera()[100:250, 150:330].astype(float)


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


@pytest.mark.parametrize("value", [1.0, 0.3, 7e5])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("side", [65, 70, 73])
def test_rounding_is_not_taken_for_noise(value, dtype, side):
    # Any warning fails the test.
    image = fk.deblur(np.full((side, side), value, dtype), fk.psfs.gaussian(3)).image
    np.testing.assert_allclose(image, value, rtol=1e-5)


def test_a_flat_fields_error_does_not_speckle_a_bright_core(xp, rng):
    radii, psf = np.hypot(*np.mgrid[-60:60, -60:60]), fk.psfs.moffat(fwhm=3.2, beta=3.5)
    truth = 4e4 / (1 + (radii / 6) ** 2) ** 1.5
    image = ndimage.convolve(truth, psf) * rng.normal(1, 0.008, truth.shape)
    image += rng.normal(0, 3, truth.shape)
    sharp = xp.host(fk.deblur(xp(image), psf).image)
    before, after = (rms((x / truth - 1)[radii < 12]) for x in (image, sharp))
    assert after < 0.6 * before


@pytest.mark.filterwarnings("ignore::flexkrylov.DeblurWarning")
def test_the_noise_that_was_reported_gives_the_same_result(rng):
    image = ndimage.convolve(PHOTO, fk.psfs.disk(3)) + rng.normal(0, 1, PHOTO.shape)
    first = fk.deblur(image, fk.psfs.disk(3.7))
    again = fk.deblur(image, fk.psfs.disk(3.7), noise=first.noise)
    np.testing.assert_allclose(again.image, first.image, atol=1e-6)


def test_a_plateau_is_white_though_a_pixel_lies_above_it():
    case = generator.draw("lamps", 9)
    image = case.image.copy()
    image.flat[image.argmax()] *= 1.001
    gains = [case.gain(fk.deblur(x, case.psf).image) for x in (case.image, image)]
    assert gains[0] - 0.2 < gains[1] > 15


def test_a_night_scene_that_brightens_changes_smoothly():
    case = generator.draw("lamps", 4, (90, 100))
    dim, gains = np.minimum(case.truth, 1) * (case.truth < 1), []
    noise = np.random.default_rng(0).normal(0, 0.004, dim.shape)
    for factor in np.linspace(0.5, 0.9, 9) / dim.max():
        night = np.where(case.truth < 1, factor * dim, case.truth)
        image = np.minimum(ndimage.convolve(night, case.psf) + noise, 1)
        gains.append(psnr(fk.deblur(image, case.psf).image.clip(0, 1), night.clip(0, 1)))
    assert abs(np.diff(gains)).max() < 1


def test_the_solvers_steps_are_what_restores_lamps():
    case = generator.draw("lamps", 9)
    solved, divided = (fk.deblur(case.image, case.psf, max_iterations=n) for n in (None, 0))
    assert divided.iterations == 0
    assert case.gain(solved.image) > case.gain(divided.image) + 5


def test_an_even_problem_takes_no_step(rng):
    psf = fk.psfs.gaussian(1.5)
    image = ndimage.convolve(PHOTO, psf, mode="wrap") + rng.normal(0, 2, PHOTO.shape)
    assert fk.deblur(image, psf, boundary="periodic").iterations == 0
    image[40:90, 50:100] = np.nan
    assert fk.deblur(image, psf, boundary="periodic").iterations > 0


@pytest.mark.parametrize("axis", [0, 2])
def test_a_dropped_plane_is_left_out_and_counted(xp, axis):
    psf = fk.psfs.gaussian(1.5, 1.2, 1.2)
    truth, image = observed((18, 30, 32), psf)
    np.moveaxis(image, axis, 0)[8] = 0
    result, others = fk.deblur(xp(image), psf), image != 0
    assert result.border == np.sum(~others)
    assert (
        psnr(xp.host(result.image)[others], truth[others]) > psnr(image[others], truth[others]) + 3
    )


def test_a_thin_layer_is_not_taken_for_flicker():
    case = generator.draw("layers", 5)
    assert case.gain(fk.deblur(case.image, case.psf).image) > 5


def test_steady_is_a_flag_of_the_command(run, rng):
    lamp = rng.normal(1, 0.04, (20, 1, 1))
    np.save("in.npy", lamp * observed((20, 28, 28), fk.psfs.gaussian(1.8, 1, 1))[1])
    flags = ("--psf", "gaussian:1.8,1,1", "--steady", "--device", "cpu")
    assert run("deblur", "in.npy", *flags, "-o", "out.npy").code == 0
    before, after = (np.diff(np.load(f"{x}.npy").mean((1, 2)), 2).std() for x in ("in", "out"))
    assert after < before / 2


@pytest.mark.parametrize(
    ("codec", "lossy", "lossless"),
    [
        ("webp", {"level": 70, "lossless": False}, {"lossless": True}),
        ("jpegxl", {"level": 70, "lossless": False}, {"lossless": True}),
    ],
)
@pytest.mark.filterwarnings("ignore::flexkrylov.DeblurWarning")
def test_a_lossy_codec_inside_a_tiff_counts_as_noise(tmp_path, codec, lossy, lossless):
    image = np.uint8(ndimage.gaussian_filter(skimage.data.chelsea()[:128, :128], (1.5, 1.5, 0)))
    found = []
    for name, settings in (("a.tif", lossy), ("b.tif", lossless)):
        path = tmp_path / name
        tifffile.imwrite(path, image, tile=(64, 64), compression=codec, compressionargs=settings)
        found.append(fk.deblur_file(path, "gaussian:1.5", tmp_path / f"{name}.npy").noise)
    assert found[0] > 0.8 > 0.5 > found[1]


def test_krylov_stops_before_it_fits_noise_that_was_understated():
    truth, image = observed((96, 96), psf := fk.psfs.gaussian(2.5), 0.03)
    right, low = (fk.deblur(image, psf, algorithm="krylov", noise=n) for n in (0.03, 0.026))
    assert low.stop_reason is fk.StopReason.NO_GAIN
    assert psnr(low.image, truth) > psnr(right.image, truth) - 1


def test_speckle_in_bright_smooth_parts_is_warned_of(rng):
    radii, psf = np.hypot(*np.mgrid[-60:60, -60:60]), fk.psfs.moffat(fwhm=3, beta=3)
    light = ndimage.convolve(1e4 * np.exp(-radii / 25), psf)
    image = light + rng.normal(0, 3, light.shape)

    def checkering(x, sigma):
        board = (-1) ** np.indices(x.shape).sum(axis=0)
        return ndimage.gaussian_filter(x, 1) * (1 + 0.05 * board * (x > 1000))

    with pytest.warns(fk.DeblurWarning, match="speckled.*--psf-error"):
        fk.deblur(image, psf, prior=checkering)


@pytest.mark.parametrize("name", ["abell_cd", "dna_widefield"])
def test_real_speckle_does_not_leave_in_silence(data, name):
    crop = np.load(data / "science" / f"{name}.npz")
    with pytest.warns(fk.DeblurWarning, match="speckled"):
        fk.deblur(crop["image"], crop["psf"])


@pytest.mark.parametrize("paper", [1.0, 1.05, 1.2])
@pytest.mark.filterwarnings("ignore:the PSF may not")
def test_clipped_paper_is_not_taken_for_lamps(paper, rng):
    ink, psf = generator.draw("print", 8, (96, 96)).truth < 0.5, fk.psfs.gaussian(1.5)
    truth = np.where(ink, 0.05, paper)
    image = np.minimum(ndimage.convolve(truth, psf) + rng.normal(0, 0.004, truth.shape), 1)
    sharp = fk.deblur(image, psf).image
    assert sharp.max() < 2
    assert psnr(sharp.clip(0, 1), truth.clip(0, 1)) > psnr(image, truth.clip(0, 1)) + 2


def test_two_holes_in_a_clean_image_get_their_steps(rng):
    truth, psf = scene((96, 96), 3), fk.psfs.gaussian(1.5)
    image = ndimage.convolve(truth, psf, mode="wrap") + rng.normal(0, 1e-4, truth.shape)
    whole = fk.deblur(image, psf, boundary="periodic").image
    image[[20, 70], [31, 55]] = np.nan
    holed = fk.deblur(image, psf, boundary="periodic").image
    assert psnr(holed, truth) > psnr(whole, truth) - 1 > psnr(np.nan_to_num(image), truth) + 10


def test_lamps_leave_steps_for_the_rest_of_the_scene():
    case = generator.draw("lamps", 9)
    result = fk.deblur(case.image, case.psf, prior="sparse", max_iterations=30)
    assert np.median(result.image) == pytest.approx(np.median(case.truth), rel=0.3)


@pytest.mark.parametrize("peak", [7e4, 1e5, 3e5])
def test_a_star_that_barely_clips_stays_finite(peak, rng):
    truth, psf = np.full((96, 96), 200.0), fk.psfs.gaussian(1.6)
    truth[50, 44] += peak / psf.max()
    image = np.float32(rng.poisson(ndimage.convolve(truth, psf)).clip(0, 6e4))
    assert 6e4 < fk.deblur(image, psf).image.max() < 1.5 * truth.max()


def test_a_large_lamp_has_no_hole():
    case = generator.draw("lamps", 2008)
    assert fk.deblur(case.image, case.psf).image[case.truth > 1].min() > 0.5


def test_chance_in_a_few_frequencies_is_no_error_of_the_psf():
    case = generator.draw("pulses", 1017)
    assert case.gain(fk.deblur(case.image, case.psf).image) > 9


@pytest.mark.parametrize("seed", [3007, 3121])
def test_letters_that_a_wide_blur_had_hidden_are_no_speckle(seed):
    # Any warning fails the test.
    case = generator.draw("print", seed)
    assert case.gain(fk.deblur(case.image, case.psf).image) > 6


def test_a_lamp_whose_light_is_only_partly_clipped_is_restored():
    case = generator.draw("lamps", 3022)
    assert case.gain(fk.deblur(case.image, case.psf).image) > 8


@pytest.mark.filterwarnings("ignore::flexkrylov.DeblurWarning")
def test_a_bright_sign_under_an_inexact_psf_does_not_ring(rng):
    truth, psf = np.full((110, 120), 0.15), fk.psfs.shake(15, seed=3)
    truth[50:58, 25:95] = 20 * (np.arange(70) % 14 < 8) + 0.15
    true_psf = ndimage.gaussian_filter(np.pad(psf, 2), (0.3, 1.2))
    image = np.minimum(ndimage.convolve(truth, true_psf) + rng.normal(0, 0.005, truth.shape), 1)
    wall = ~ndimage.binary_dilation(image > 0.2, iterations=3)
    result = fk.deblur(image, psf, psf_error=0.3).image
    assert rms((result - truth)[wall]) < 0.004


@pytest.mark.parametrize("seed", [3004, 3007])
def test_a_bright_window_has_no_dark_rings(seed):
    case = generator.draw("windows", seed)
    inside = ndimage.binary_erosion(case.truth > 1, iterations=2)
    result = fk.deblur(case.image, case.psf).image
    assert np.quantile(result[inside], 0.01) > 0.9
    assert case.gain(result) > 9


def test_a_window_that_fills_half_the_frame_is_not_taken_for_paper():
    case = generator.draw("windows", 7001)
    assert case.gain(fk.deblur(case.image, case.psf).image) > 8


def test_clean_clipped_areas_do_not_ring_under_a_field(rng):
    truth, share = 1.5 * PHOTO[:160, :160], np.linspace(0, 1, 160)
    psfs = [fk.psfs.gaussian(1.6), fk.psfs.gaussian(1.2)]
    psfs[1] = np.pad(psfs[1], (len(psfs[0]) - len(psfs[1])) // 2)
    image = sum(map(ndimage.convolve, (truth * (1 - share), truth * share), psfs))
    image = np.minimum(image + rng.normal(0, 0.1, truth.shape), 255)
    result = fk.deblur(image, fk.psfs.Field(np.array([psfs]))).image
    assert result[ndimage.binary_erosion(truth > 255, iterations=2)].min() > 200


def test_a_window_at_the_edge_of_the_frame_has_no_hole():
    case = generator.draw("windows", 3020)
    assert fk.deblur(case.image, case.psf).image[case.truth > 1].clip(0, 1).mean() > 0.995


def test_a_sky_just_above_white_is_no_source_and_no_error_of_the_psf(rng):
    truth, psf = 0.5 * PHOTO / 255, fk.psfs.disk(4)
    truth[:60] = np.where(np.arange(truth.shape[1]) % 23 < 2, 0.05, 1.05)
    image = np.minimum(ndimage.convolve(truth, psf) + rng.normal(0, 0.005, truth.shape), 1)
    result, truth = fk.deblur(image, psf).image.clip(0, 1), truth.clip(0, 1)
    with mock.patch.object(sources, "above_white", return_value=None):
        assert psnr(result, truth) > psnr(fk.deblur(image, psf).image.clip(0, 1), truth) - 0.5


def test_the_photon_noise_of_a_few_bright_things_is_not_sharpened():
    case = generator.draw("vesicles", 5003)
    assert case.gain(fk.deblur(case.image, case.psf).image) > 0.5


@pytest.mark.parametrize("gain", [3, 10])
def test_few_photons_on_an_empty_background_are_not_taken_for_detail(rng, gain):
    psf, truth = fk.psfs.gaussian(1), trades.vesicles(rng, (160, 160))
    truth = 30 * gain * (truth - truth.min()) / np.ptp(truth)
    photons = rng.poisson(ndimage.convolve(truth, psf).clip(0) / gain)
    image = gain * photons + rng.standard_normal(truth.shape)
    found, told = (np.std(fk.deblur(image, psf, gain=g).image - truth) for g in (None, gain))
    assert found < min(1.1 * told, np.std(image - truth))


def test_white_padding_is_a_border_though_the_picture_darkens_inward(rng):
    psf, radii = fk.psfs.gaussian(1.5), np.hypot(*np.mgrid[-60:60, -60:60])
    picture = 235 - 150 * np.exp(-((radii / 45) ** 2)) + 0.3 * rng.standard_normal(radii.shape)
    image = np.pad(picture, 20, constant_values=255)
    assert fk.deblur(image, psf).border == image.size - picture.size


@pytest.mark.parametrize("seed", range(3))
def test_many_cosmic_rays_are_not_taken_for_photons(seed):
    rng, psf = np.random.default_rng(seed), fk.psfs.gaussian(1.5)
    light = ndimage.convolve(trades.stars(rng, (200, 200)), psf)
    image = 1000 + rng.poisson(300 * (light - light.min()) / np.ptp(light))
    image = image + rng.normal(0, 3, light.shape)
    hit = rng.random(light.shape) < 0.002
    image[hit] += rng.uniform(1000, 5000, hit.sum())
    assert fk.deblur(image, psf, quality="fast").noise < 7


def test_noise_at_the_edges_does_not_ring_under_a_wide_psf(rng):
    psf, truth = fk.psfs.gaussian(12), skimage.data.camera()[::2, ::2].astype(float)
    image = ndimage.convolve(truth, psf) + rng.normal(0, 8, truth.shape)
    assert rms(fk.deblur(image, psf).image - truth) < 0.85 * rms(image - truth)
