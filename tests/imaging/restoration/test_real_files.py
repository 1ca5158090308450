"""Noise, highlights and PSFs as real files have them; the check of a result; and its controls."""

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage
from skimage import data

import flexkrylov as fk
from flexkrylov.backend.arrays import to_host

PHOTO = data.coins()[:150, :180].astype(float)
GRID = np.s_[12:60:16, 12:130:16]


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def sharpened(xp, image, psf, **keywords):
    return to_host(fk.deblur(xp(np.float32(image)), psf, **keywords).image)


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


def stars(psf, height):
    points = np.zeros((140, 140))
    points[GRID] = height / psf.max()
    return ndimage.convolve(points, psf)


def drizzled(seed=0):
    grain = ndimage.gaussian_filter(noise((140, 140), seed), 0.8)
    return 200 + stars(psf := fk.psfs.gaussian(1.4), 200) + 5 * grain / grain.std(), psf


@pytest.mark.parametrize("seed", [0, 1])
def test_correlated_noise_is_not_amplified(xp, seed):
    sharp = sharpened(xp, *drizzled(seed))
    assert sharp[80:].std() < 2 * 5
    assert sharp[GRID].mean() > 200 + 1.7 * 200


def test_a_result_that_fails_its_check_is_warned_of():
    image, psf = drizzled()
    with pytest.warns(fk.DeblurWarning, match="as rough.*--strength"):
        harmed = fk.deblur(image, psf, strength=50, nonnegative=False).image
    assert harmed[80:].std() > 3 * 5 > 1.5 * fk.deblur(image, psf).image[80:].std()


@pytest.mark.parametrize("bright", [1e5, 1e7])
@pytest.mark.parametrize("white", [6e4, np.inf])
def test_a_bright_star_costs_only_its_surroundings(xp, bright, white):
    psf, one = fk.psfs.gaussian(1.6), np.zeros((140, 140))
    one[110, 70] = bright / psf.max()
    light = 200 + stars(psf, 200) + ndimage.convolve(one, psf)
    sharp = sharpened(xp, np.minimum(np.random.default_rng(0).poisson(light), white), psf)
    assert ndimage.maximum_filter(sharp, 3)[GRID].mean() > 200 + 1.8 * 200


def night(psf):
    lamps = np.zeros(PHOTO.shape, bool)
    lamps[40::70, 40::50] = True
    distance = ndimage.distance_transform_edt(~lamps)
    scene = 0.25 * PHOTO + 5000 * (distance < 3)
    return scene, (ndimage.convolve(scene, psf) + noise(scene.shape)).clip(0, 255), distance


@pytest.mark.parametrize("keywords", [{}, {"tile": 128}, {"algorithm": "krylov"}])
def test_clipped_lamps_lose_their_trails_and_leave_no_rings(xp, keywords):
    scene, image, distance = night(psf := fk.psfs.shake(17, seed=2))
    sharp = sharpened(xp, image, psf, **keywords)
    assert rms((sharp - scene)[(distance > 6) & (distance < 24)]) < 10
    assert sharp[distance < 2].min() > 255


def test_the_rough_white_of_a_jpeg_is_clipped(tmp_path):
    scene, image, distance = night(psf := fk.psfs.motion(15, 40))
    Image.fromarray(np.uint8(image.round())).save(tmp_path / "in.jpg", quality=88)
    fk.deblur_file(tmp_path / "in.jpg", psf, tmp_path / "out.npy")
    sharp = np.load(tmp_path / "out.npy").clip(0, 255)
    assert rms((sharp - scene)[(distance > 6) & (distance < 24)]) < 14


@pytest.mark.parametrize("layout", [{"tile": (32, 32)}, {"rowsperstrip": 16}])
def test_jpeg_inside_a_tiff_counts_as_noise(tmp_path, layout):
    image = np.uint8(ndimage.gaussian_filter(PHOTO, 1.5))
    Image.fromarray(image).save(tmp_path / "in.jpg", quality=40)
    tifffile.imwrite(
        tmp_path / "in.tif", image, compression="jpeg", compressionargs={"level": 40}, **layout
    )
    found = [
        fk.deblur_file(tmp_path / name, "gaussian:1.5", tmp_path / f"{name}.npy").noise
        for name in ("in.jpg", "in.tif")
    ]
    assert found[1] == pytest.approx(found[0], rel=0.02)
    assert found[0] > 3


def test_a_flickering_lamp_is_evened_out(xp):
    truth = 300 + 4000 * ndimage.gaussian_filter(noise((24, 40, 40)), 1.5).clip(0)
    lamp = 1 + 0.04 * noise((24, 1, 1), 1)
    image = lamp * ndimage.gaussian_filter(truth, (1.8, 1.2, 1.2)) + 5 * noise(truth.shape, 2)
    sharp = sharpened(xp, image, fk.psfs.gaussian(1.8, 1.2, 1.2), steady=True)
    assert np.std(sharp.mean((1, 2)) / truth.mean((1, 2))) < 0.07


def test_a_border_of_any_one_value_is_left_out_and_kept(xp):
    psf, outside = fk.psfs.gaussian(2), np.add.outer(range(150), range(180)) < 70
    image = ndimage.convolve(PHOTO, psf) + 0.5 * noise(PHOTO.shape)
    zero, grey = (sharpened(xp, np.where(outside, fill, image), psf) for fill in (0, 90.5))
    assert (grey[outside] == 90.5).all()
    assert rms((grey - PHOTO)[~outside]) < 1.05 * rms((zero - PHOTO)[~outside])


def test_a_star_on_a_slope_keeps_its_light(xp):
    psf = fk.psfs.gaussian(1.4)
    ground, points = 5000 + np.add.outer(60.0 * np.arange(140), np.zeros(140)), stars(psf, 5000)
    sharp = sharpened(xp, ground + points + 3 * noise(ground.shape), psf) - ground
    assert sharp[20:37, 36:53].sum() == pytest.approx(points[20:37, 36:53].sum(), rel=0.05)


def test_an_undersampled_star_is_no_defect():
    image = 100 + noise((140, 140))
    image[GRID] += 900
    assert fk.deblur(image, fk.psfs.gaussian(0.55)).defects == 0
    assert fk.deblur(image, fk.psfs.gaussian(1.5)).defects == image[GRID].size


def test_the_last_digit_of_the_psf_does_not_move_the_noise():
    psf = fk.psfs.disk(3)
    image = ndimage.convolve(PHOTO, psf) + noise(PHOTO.shape)
    found = [fk.deblur(image, psf * (1 + 1e-12 * noise(psf.shape, n))).noise for n in range(4)]
    assert np.ptp(found) < 1e-6


@pytest.mark.parametrize("algorithm", ["splitting", "krylov"])
def test_strength_trades_smoothness_for_sharpness(xp, algorithm):
    psf = fk.psfs.disk(3)
    image = ndimage.convolve(PHOTO, psf) + 3 * noise(PHOTO.shape)
    results = (sharpened(xp, image, psf, strength=s, algorithm=algorithm) for s in (0.5, 1, 1.3))
    low, middle, high = (abs(np.diff(x)).mean() for x in results)
    assert 1.02 * low < middle < high / 1.02


def test_a_denoiser_gets_the_devices_array_with_its_colours(xp):
    truth, psf, seen = data.astronaut()[80:180, 160:280] / 255, fk.psfs.disk(2.5), []
    image = ndimage.convolve(truth, psf[..., None]) + 0.01 * noise(truth.shape)

    def denoiser(x, sigma):
        seen.append((type(x), x.shape[-1], sigma))
        return xp(ndimage.gaussian_filter(to_host(x), (0.6, 0.6, 0)))

    sharp = sharpened(xp, image, psf, prior=denoiser, channel_axis=-1)
    assert rms(sharp - truth) < 0.85 * rms(image - truth)
    assert {entry[:2] for entry in seen} == {(type(xp(image)), 3)}
    assert seen[0][2] > seen[-1][2] > 0


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"strength": 0}, "strength is 0"),
        ({"strength": 2, "regularization": "gcv"}, "pass one"),
        ({"prior": lambda x, sigma: None}, "return the denoised array"),
        ({"prior": lambda x, sigma: x * np.nan}, "NaN"),
        ({"prior": lambda x, sigma: x, "algorithm": "krylov"}, "for the splitting"),
    ],
)
def test_bad_controls_are_refused(keywords, words):
    with pytest.raises(fk.InputError, match=words):
        fk.deblur(*drizzled(), **keywords)


@pytest.mark.parametrize("smooth", [True, False])
def test_under_a_wide_psf_peaks_stay_smooth_and_edges_sharp(xp, smooth):
    t, psf = np.arange(1500), fk.psfs.gaussian(9).sum(axis=0)
    truth = sum(h * np.exp(-(((t - at) / 20) ** 2)) for at, h in ((300, 4), (700, 9), (760, 5)))
    truth = truth if smooth else 5.0 * (t // 200 % 2)
    sharp = sharpened(xp, ndimage.convolve1d(truth, psf) + 0.003 * noise(1500), psf)
    assert rms(sharp - truth) < (0.02 if smooth else 0.07) * rms(truth)
