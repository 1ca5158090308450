"""A scene that is smooth itself is not drawn with edges, and one that has edges keeps them."""

from unittest import mock

import numpy as np
import pytest
import skimage.data
from scipy import ndimage, signal

import flexkrylov as fk
from flexkrylov.imaging.measurement import psf_error, smoothness
from flexkrylov.imaging.measurement.patch_spectra import Bands
from flexkrylov.psfs.kernel import Kernel

from cases import generator
from helpers import psnr

PSF = fk.psfs.gaussian(1.6)


def spots(rng, shape, width):
    x = np.zeros(shape)
    x[tuple(rng.integers(0, n, np.prod(shape) // 150) for n in shape)] = 1
    x = ndimage.gaussian_filter(x, width)
    return 0.1 + x / x.max()


def unsmoothed(monkeypatch):
    monkeypatch.setattr(smoothness, "measure", lambda *_: 0.0)


def cost_of_smoothing(monkeypatch, image, psf, truth):
    """Return by how many dB the result would be better with no Gaussian."""
    result = fk.deblur(image, psf).image
    unsmoothed(monkeypatch)
    return psnr(fk.deblur(image, psf).image, truth) - psnr(result, truth)


@pytest.mark.parametrize(("shape", "width"), [((2000,), 3), ((110, 120), 1.2), ((20, 36, 36), 1)])
def test_smooth_spots_are_not_drawn_as_steps(xp, rng, monkeypatch, shape, width):
    truth, psf = spots(rng, shape, width), fk.psfs.gaussian(*[1.3 * width] * len(shape))
    psf = psf.sum(axis=0) if psf.ndim > len(shape) else psf
    image = ndimage.convolve(truth, psf) + rng.normal(0, 1e-3, shape)
    smooth = xp.host(fk.deblur(xp(image), psf).image)
    unsmoothed(monkeypatch)
    assert psnr(smooth, truth) > psnr(fk.deblur(image, psf).image, truth) + 1


@pytest.mark.parametrize("boundary", ["unknown", "reflective"])
def test_smooth_spots_under_a_psf_that_varies(rng, monkeypatch, boundary):
    truth = spots(rng, (90, 100), 1.2)
    wide = fk.psfs.gaussian(1.9)
    narrow = np.pad(PSF, (len(wide) - len(PSF)) // 2)
    field = fk.psfs.Field(np.array([[narrow, wide]]), ([0], [0, 99]))
    image = fk.operators.Blur(field, truth.shape, "reflective") @ truth
    image += rng.normal(0, 1e-3, truth.shape)
    smooth = fk.deblur(image, field, boundary=boundary).image
    unsmoothed(monkeypatch)
    assert psnr(smooth, truth) > psnr(fk.deblur(image, field, boundary=boundary).image, truth) + 2


def test_a_smooth_middle_does_not_soften_the_rest_of_a_photograph(rng, monkeypatch):
    truth = skimage.data.camera()[:400, 60:460] / 255
    truth[90:310, 90:310] = ndimage.gaussian_filter(truth, 6)[90:310, 90:310]
    image = ndimage.convolve(truth, PSF) + rng.normal(0, 2e-3, truth.shape)
    assert cost_of_smoothing(monkeypatch, image, PSF, truth) < 0.05


def test_stars_on_a_smooth_glow_are_as_sharp_as_without_it(xp, rng, monkeypatch):
    glow = ndimage.gaussian_filter(rng.standard_normal((150, 160)), 4)
    truth, psf, near = 1 + 0.2 * glow / glow.std(), fk.psfs.disk(4), np.zeros(glow.shape, bool)
    truth[40::70, 40::70] += 2
    near[40::70, 40::70] = True
    near = ndimage.binary_dilation(near, iterations=3)
    image = ndimage.convolve(truth, psf) + rng.normal(0, 2e-3, truth.shape)
    result = xp.host(fk.deblur(xp(image), psf).image)
    unsmoothed(monkeypatch)
    sharp = fk.deblur(image, psf).image
    assert psnr(result[near], truth[near]) > psnr(sharp[near], truth[near]) - 1
    assert psnr(result[~near], truth[~near]) > psnr(sharp[~near], truth[~near]) + 0.5


def test_square_lamps_get_no_rings(rng, monkeypatch):
    truth, psf = 0.3 * skimage.data.camera()[100:260, 150:310] / 255, fk.psfs.disk(4)
    for row, column in rng.integers(15, 140, (6, 2)):
        truth[row : row + 3, column : column + 3] = 5
    image = ndimage.convolve(truth, psf) + rng.normal(0, 2e-3, truth.shape)
    assert cost_of_smoothing(monkeypatch, image, psf, truth) < 1


@pytest.mark.parametrize("radius", [3, 5])
def test_a_flat_topped_psf_is_as_wide_along_both_axes(radius):
    psf = fk.psfs.disk(radius)
    widths = Kernel.of(psf, (len(psf) // 2,) * 2).fwhm
    assert widths == pytest.approx((2 * radius, 2 * radius), abs=0.3)


@pytest.mark.parametrize("slope", [0, 2, 3])
def test_a_power_law_is_not_smooth_and_a_gaussian_is_found_without_a_jump(slope):
    rings = Bands.of(PSF, (32, 32)).rings
    law, widths = 1e4 * rings.squares ** (-slope / 2), np.linspace(0, 1.5, 61)
    powers = 1 + law * np.exp(-np.outer(widths**2, rings.squares)) @ rings.responses
    found = [smoothness.measure(power, 30, rings, 0.5) for power in powers]
    assert found[0] == 0
    assert 0.5 * widths[-1] < found[-1] < widths[-1]
    assert abs(np.diff(np.square(found))).max() < 0.1


@pytest.mark.parametrize("shape", [(40,), (12, 15), (6, 9, 8)])
def test_the_rings_hold_what_the_window_makes_of_a_spectrum(shape):
    psf = fk.psfs.gaussian(1, 1, 1).sum(axis=tuple(range(3 - len(shape))))
    bands, rng = Bands.of(psf, shape), np.random.default_rng(0)
    axes, grid = tuple(range(1, len(shape) + 1)), tuple(2 * n for n in shape)
    white = rng.standard_normal((3000, *grid))
    blurred = np.fft.irfftn(
        np.fft.rfftn(white, axes=axes) * np.fft.rfftn(psf, grid, range(psf.ndim)), grid, axes
    )
    patches = (blurred - blurred.mean(axes, keepdims=True))[:, *map(slice, shape)] * bands.window
    power = np.mean(abs(np.fft.rfftn(patches, axes=axes)) ** 2, axis=0).ravel()
    np.testing.assert_allclose(bands.rings.means(power), bands.rings.responses.sum(0), rtol=0.1)


def test_a_widened_kernel_is_the_psf_under_a_gaussian(rng):
    psf = rng.random((4, 7))
    wide = Kernel.of(psf / psf.sum(), (1, 5)).widened([1.5, 0])
    line = signal.windows.gaussian(len(wide.values) - 3, 1.5)
    expected = signal.convolve(psf / psf.sum(), line[:, None] / line.sum())
    np.testing.assert_allclose(wide.values, expected, atol=1e-4)
    assert wide.center == (1 + len(line) // 2, 5)


def test_lines_of_print_are_no_error_of_the_psf():
    case = generator.draw("print", 2015)
    measured, exact = (fk.deblur(case.image, case.psf, psf_error=e).image for e in (None, 0))
    assert case.gain(measured) > case.gain(exact) - 0.5


def test_a_given_psf_error_overrules_all_that_the_trial_has_found():
    case = generator.flawed(generator.draw("lamps", 2001), 2006)
    given = fk.deblur(case.image, case.psf, psf_error=0).image
    with mock.patch.object(psf_error, "SMOOTHED", 0):
        np.testing.assert_array_equal(fk.deblur(case.image, case.psf, psf_error=0).image, given)


def test_smoothed_noise_does_not_make_lamps_ring():
    case = generator.flawed(generator.draw("lamps", 2001), 2006)
    assert case.name.endswith("smoothed noise")
    assert case.gain(fk.deblur(case.image, case.psf).image) > 8


def test_dark_dots_are_not_taken_for_smooth(rng, monkeypatch):
    truth, psf = np.full((150, 160), 0.9), fk.psfs.disk(4)
    for row, column in rng.integers(0, 150, (70, 2)):
        truth[row : row + 4, column : column + 4] = 0.2
    image = ndimage.convolve(truth, psf) + rng.normal(0, 4e-3, truth.shape)
    assert cost_of_smoothing(monkeypatch, image, psf, truth) < 0.5


@pytest.mark.parametrize("seed", [8014, 8018])
def test_a_body_that_the_frame_cuts_is_no_error_of_the_psf(seed):
    case = generator.draw("nuclei", seed)
    measured, exact = (fk.deblur(case.image, case.psf, psf_error=e).image for e in (None, 0))
    assert case.gain(measured) > case.gain(exact) - 0.5


@pytest.mark.parametrize("seed", [8005, 8019])
def test_sharp_cells_in_a_volume_are_not_taken_for_smooth_points(monkeypatch, seed):
    case = generator.draw("layers", seed)
    assert cost_of_smoothing(monkeypatch, case.image, case.psf, case.truth) < 1


def test_spots_on_the_edge_of_the_frame_stay_smooth(monkeypatch):
    case = generator.draw("puncta", 3007)
    assert cost_of_smoothing(monkeypatch, case.image, case.psf, case.truth) < -12


@pytest.mark.parametrize(("kind", "seed"), [("codes", 3007), ("codes", 8000), ("windows", 8001)])
def test_sharp_edges_everywhere_or_clipped_windows_draw_no_warning(kind, seed, recwarn):
    case = generator.draw(kind, seed)
    assert case.gain(fk.deblur(case.image, case.psf).image) > 8
    assert not recwarn.list
