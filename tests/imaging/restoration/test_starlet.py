"""The starlet prior and the restoring beam."""

import functools
import itertools

import numpy as np
import pytest
from scipy import ndimage, signal

import flexkrylov as fk
from flexkrylov.regularizers.starlet import Weighing, binomial, shrink_starlet

import scenes
from cases import exposures, trades
from helpers import difference

PSF = fk.psfs.moffat(fwhm=3.2, beta=3.5)
every_kind = pytest.mark.parametrize("kind", exposures.FITTED)
#: Some of the small volumes do gain light, and say so.
pytestmark = pytest.mark.filterwarnings("ignore:the result has .* times the image's light")


@functools.cache
def restored(kind):
    case = exposures.expose(kind, 7)
    return case, fk.deblur(case.image, case.psf, **case.keywords).image


def sky(shape=(96, 104), psf=PSF, seed=0):
    """Return stars on a nebula, and their image in photons."""
    rng = np.random.default_rng(seed)
    truth = 100 * np.exp(4 * ndimage.gaussian_filter(rng.normal(size=shape), 6))
    truth[tuple(rng.integers(0, n, 25) for n in shape)] += 10 ** rng.uniform(2.5, 4.3, 25)
    blurred = psf @ truth if isinstance(psf, fk.operators.Blur) else ndimage.convolve(truth, psf)
    return truth, np.float32(rng.poisson(blurred))


def under_beam(x, fwhm):
    return ndimage.gaussian_filter(x, np.divide(fwhm, 2.3548))


@pytest.mark.parametrize("gaps", [(2,), (1, 4), (0, 2, 2), (1, 2, 2)])
def test_the_smoothing_is_the_cubic_spline_with_holes(xp, rng, gaps):
    x = expected = rng.random((40, 18, 20)[-len(gaps) :])
    for axis, gap in enumerate(gaps):
        if gap:
            taps = np.zeros(4 * gap + 1)
            taps[::gap] = np.array([1, 4, 6, 4, 1]) / 16
            expected = ndimage.convolve1d(expected, taps, axis, mode="wrap")
    assert difference(xp.host(binomial(xp(x), gaps, 2)), expected) < 1e-12


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_the_shrinkage_goes_from_the_image_to_its_coarsest_scale(xp, rng, ndim):
    x, levels = rng.random((12, 18, 20)[-ndim:]), [(1,) * ndim, (2,) * ndim]
    coarsest = binomial(binomial(x, levels[0], 2), levels[1], 2)

    def shrunk(x, variance, noise):
        return shrink_starlet(x, variance, levels, [noise] * 2, Weighing(0.5, 0.5))

    ones = np.ones_like(x)
    for noise, expected in ((1e-18, x), (1e12, coarsest), (0.02, shrunk(x, ones, 0.02))):
        assert difference(xp.host(shrunk(xp(x), xp(ones), noise)), expected) < 1e-9


@every_kind
def test_the_result_is_better_than_the_input(kind):
    case, result = restored(kind)
    assert case.gain(result) > 0


@every_kind
def test_the_result_follows_a_scale_and_a_flip(kind):
    case, result = restored(kind)
    turned = fk.deblur(np.flip(case.image) * 1e-4, np.flip(case.psf), **case.keywords).image
    assert case.gain(np.flip(turned) * 1e4) == pytest.approx(case.gain(result), abs=0.4)


@every_kind
def test_one_pixel_hardly_moves_the_result(kind):
    case, result = restored(kind)
    image = case.image.copy()
    image.flat[0] = np.nan
    masked = fk.deblur(image, case.psf, **case.keywords).image
    assert case.gain(masked) == pytest.approx(case.gain(result), abs=0.3)


@pytest.mark.parametrize("ndim", [1, 3, 2])
def test_every_library_gives_numpys_image(xp, ndim):
    psf = fk.psfs.gaussian(*[1.2] * 3) if ndim == 3 else PSF.sum(0) if ndim == 1 else PSF
    image = sky(((300,), (40, 44), (12, 20, 20))[ndim - 1], psf)[1].astype(float)
    keywords = {"prior": "starlet", "quality": "fast"}
    result = xp.host(fk.deblur(xp(image), psf, **keywords).image)
    assert difference(result, fk.deblur(image, psf, **keywords).image) < 1e-6


def test_a_star_keeps_its_light_and_gets_no_dark_ring():
    places, heights = np.mgrid[16:310:24, 16:310:24].reshape(2, -1), np.array([10, 100, 3000])
    peaks, stars = np.resize(heights, places.shape[1]), np.zeros((320, 320))
    stars[*places] = peaks * 20 / PSF.max()
    image = np.random.default_rng(1).poisson(400 + signal.fftconvolve(stars, PSF, "same"))
    result = fk.deblur(np.float32(image), PSF, prior="starlet").image - 400
    radii = np.hypot(*np.mgrid[-8:9, -8:9])
    for height in heights:
        at = places[:, peaks == height].T
        stack = np.mean([result[y - 8 : y + 9, x - 8 : x + 9] for y, x in at], axis=0)
        assert stack[radii <= 8].sum() == pytest.approx(height * 20 / PSF.max(), rel=0.04)
        assert min(stack[radii.round() == r].mean() for r in range(9)) > -0.7 * 20


def test_a_thin_ring_stays_even():
    psf, radii = fk.psfs.gaussian(2.0), np.hypot(*np.mgrid[-50:50, -50:50])
    image = 100 + ndimage.convolve(1000 * np.exp(-((radii - 25) ** 2)), psf)
    image += np.random.default_rng(0).normal(0, 3, image.shape)
    result = fk.deblur(image, psf, prior="starlet", resolution=1.5).image - 100
    turn = np.linspace(0, 2 * np.pi, 200)
    crest = ndimage.map_coordinates(result, [50 + 25 * np.sin(turn), 50 + 25 * np.cos(turn)])
    assert crest.std() < 0.03 * crest.mean()
    assert crest.mean() > 550


def test_tiles_match_the_whole():
    truth, image = sky((200, 210))
    whole, tiled = (fk.deblur(image, PSF, prior="starlet", tile=t) for t in (None, 100))
    target = under_beam(truth, whole.resolution)
    assert np.std(tiled.image - whole.image) < 0.4 * np.std(whole.image - target)


def test_a_field_beats_its_mean_psf():
    psfs = np.array([[fk.psfs.moffat(fwhm=w, beta=4) for w in (3, 3)]] * 2)
    psfs[:, 1] = ndimage.gaussian_filter(psfs[:, 1], (0, 1.5, 1.5))
    field = fk.psfs.Field(psfs)
    truth, image = sky(psf=fk.operators.Blur(field, (96, 104), "reflective"))
    varying, even = (
        difference(fk.deblur(image, psf, prior="starlet", resolution=3).image, under_beam(truth, 3))
        for psf in (field, psfs.mean(axis=(0, 1)))
    )
    assert varying < 0.9 * even


def test_a_hole_and_clipped_stars_leave_the_rest_alone():
    truth, image = sky()
    clean = fk.deblur(image, PSF, prior="starlet")
    spoilt, hole = np.minimum(image, 600), np.zeros(image.shape, bool)
    hole[40:55, 30:50] = True
    result = fk.deblur(spoilt, PSF, prior="starlet", mask=hole, saturation=600).image
    rest = ~ndimage.binary_dilation(hole | (image > 600), iterations=3)
    target = under_beam(truth, clean.resolution)
    assert np.std((result - target)[rest]) < 1.5 * np.std((clean.image - target)[rest])


@pytest.mark.parametrize("method", ["faflsqr", "flsqr", "fcgls", "faflsmr"])
def test_every_method_does_the_data_step(method):
    truth, image = sky()
    result = fk.deblur(image, PSF, prior="starlet", method=method)
    target = under_beam(truth, result.resolution)
    assert difference(result.image, target) < 0.6 * difference(image, target)
    assert result.residuals[-1] < 1.2


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (1, 60), (9, 9), (40, 40)])
def test_a_flat_image_of_any_size_stays_flat(shape):
    result = fk.deblur(np.full(shape, 7.0), fk.psfs.gaussian(1), prior="starlet").image
    np.testing.assert_allclose(result, 7, rtol=1e-6)


@pytest.mark.parametrize(
    ("prior", "resolution"), list(itertools.product(["starlet", "wavelet"], [2.5, (4, 0)]))
)
def test_the_beam_is_a_gaussian_that_keeps_the_light(prior, resolution):
    image = sky()[1]
    bare, result = (fk.deblur(image, PSF, prior=prior, resolution=r) for r in (0, resolution))
    assert bare.resolution == (0, 0)
    assert result.resolution == tuple(np.broadcast_to(resolution, 2))
    assert difference(result.image, under_beam(bare.image, resolution)) < 1e-3
    assert result.image.sum() == pytest.approx(bare.image.sum(), rel=1e-5)


def test_the_default_beam_has_half_of_each_width():
    psf = fk.psfs.gaussian(2, 1, 1.5)
    image = sky((16, 20, 24), psf)[1]
    result = fk.deblur(image, psf, prior="starlet", quality="fast")
    np.testing.assert_allclose(result.resolution, 2.3548 * np.array([2, 1, 1.5]) / 2, rtol=0.02)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"resolution": -1}, "FWHM in pixels"),
        ({"resolution": np.nan}, "FWHM in pixels"),
        ({"resolution": "fine"}, "FWHM in pixels"),
        ({"resolution": (1, 2, 3)}, "2 blurred axes"),
        ({"prior": "starlet", "algorithm": "krylov"}, "for the splitting"),
        ({"prior": "starlet", "algorithm": "richardson-lucy"}, "has no prior"),
    ],
)
def test_bad_choices_are_named(keywords, words):
    with pytest.raises(fk.InputError, match=words):
        fk.deblur(np.ones((40, 40)), PSF, **keywords)


def test_a_very_bright_star_reaches_the_height_of_the_beam(rng):
    truth, psf = np.full((80, 80), 100.0), fk.psfs.gaussian(1.7)
    truth[20::40, 20::40] += 1e6
    result = fk.deblur(np.float32(rng.poisson(ndimage.convolve(truth, psf))), psf, prior="starlet")
    assert result.image.max() == pytest.approx(under_beam(truth, result.resolution).max(), rel=0.1)


def bead_in_a_stack(photons=2e6):
    optics = {"spacing": (0.5, 0.35, 0.35), "na": 0.8, "wavelength": 520, "index": 1.33}
    bead = fk.psfs.microscope((15, 25, 25), **optics)
    return np.float32(np.random.default_rng(0).poisson(100 + photons * bead)), optics


@pytest.mark.parametrize("quality", ["fast", "balanced", "best"])
@pytest.mark.parametrize("photons", [2e5, 2e6])
def test_a_computed_widefield_psf_keeps_the_light(photons, quality):
    image, optics = bead_in_a_stack(photons)
    result = fk.deblur(image, "widefield:0.8,520,1.33", spacing=optics["spacing"], quality=quality)
    assert result.prior == "starlet"
    assert (result.image - 100).sum() == pytest.approx((image - 100).sum(), rel=0.1)


def test_a_given_psf_that_adds_light_says_how_much():
    image, optics = bead_in_a_stack()
    with pytest.warns(fk.DeblurWarning, match="times the image's light") as said:
        result = fk.deblur(image, fk.psfs.microscope((29, 41, 41), **optics), prior="starlet")
    stated = float(str(said[-1].message).split()[3])
    assert stated == pytest.approx((result.image - 100).sum() / (image - 100).sum(), rel=0.1)


@pytest.mark.filterwarnings("ignore:the PSF may not be")
def test_a_bleed_trail_does_not_blur_the_other_stars():
    psf, stars = fk.psfs.gaussian(1.7), np.zeros((128, 128))
    stars[20, 20], stars[65, 95] = 5e3, 1e6
    image = np.random.default_rng(0).normal(100 + ndimage.convolve(stars, psf), 3).clip(max=4095)
    image[45:85, 95:97] = 4095
    assert fk.deblur(image, psf, prior="starlet").image[20, 20] > 1.5 * image[20, 20]


def test_voxels_that_are_far_from_cubes_do_not_keep_the_noise(rng):
    truth = 20 * trades.nuclei(rng, (40, 40, 44))
    psf = fk.psfs.gaussian(3.4, 0.85, 0.85)
    image = ndimage.convolve(truth, psf, mode="mirror") + rng.normal(size=truth.shape)
    result = fk.deblur(np.float32(image), psf, prior="starlet").image
    target = under_beam(truth, (4, 1, 1))
    assert np.std(result - target) < 0.45 * np.std(image - target)


def test_rows_that_the_psf_does_not_mix_do_not_speckle(rng):
    psf = fk.psfs.gaussian(2).sum(axis=0, keepdims=True)
    truth = np.tile(3000 * rng.random((96, 1)) ** 2, 104)
    image = rng.poisson(truth + 10.0) - 10.0
    result = fk.deblur(image, psf, prior="starlet", resolution=0).image
    assert np.diff(result).std() < np.diff(image).std()


def test_haze_that_fills_a_stack_does_not_erase_its_membranes(rng):
    optics = {"spacing": (0.25, 0.1, 0.1), "na": 1.2, "wavelength": 520, "index": 1.333}
    psf = fk.psfs.microscope((21, 41, 41), **optics)
    clean = scenes.observe(scenes.cells((52, 104, 104), 5), psf, 0)
    image = np.float32(rng.poisson(2000 * clean.blurred) + 100)
    results = (fk.deblur(image, psf, prior="starlet", background=b).image for b in (None, 100))
    found, told = (np.std(x - 2000 * clean.truth) for x in results)
    assert found < 1.05 * told
