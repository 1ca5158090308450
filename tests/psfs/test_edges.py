"""The PSF from slanted edges, and from an MTF."""

import re

import numpy as np
import pytest
import scipy.signal
import scipy.special

import flexkrylov as fk

from skies import psf_error

Y, X = np.mgrid[-70:70, -70:70]


def edge(degrees, sigma):
    angle = np.radians(degrees)
    return scipy.special.ndtr((X * np.cos(angle) + Y * np.sin(angle)) / sigma)


def widths(psf):
    return np.sqrt([(psf * (i - (psf * i).sum()) ** 2).sum() for i in np.indices(psf.shape)])


@pytest.mark.parametrize("degrees", [5, 100, 222])
@pytest.mark.parametrize("sigma", [0.7, 1, 3, 2])
def test_one_edge_gives_a_round_psf(xp, rng, sigma, degrees):
    image = 0.2 + 0.6 * edge(degrees, sigma) + 0.005 * rng.standard_normal(X.shape)
    np.testing.assert_allclose(widths(fk.psfs.from_edge(xp(image))), sigma, rtol=0.05)


def test_edges_that_cross_give_a_width_for_each_axis(rng):
    image = edge(4, 2.5) * edge(94, 1.2) + 0.005 * rng.standard_normal(X.shape)
    np.testing.assert_allclose(widths(fk.psfs.from_edge(image)), (1.2, 2.5), rtol=0.05)


def test_a_disk_is_not_taken_for_a_gaussian():
    image = scipy.signal.fftconvolve(edge(6, 0.3), fk.psfs.disk(5), "valid")
    assert psf_error(fk.psfs.from_edge(image), fk.psfs.disk(5)) < 0.2


def test_no_edge_is_an_error(rng):
    with pytest.raises(fk.InputError, match="no straight edge"):
        fk.psfs.from_edge(rng.random((60, 60)))


def test_each_band_has_its_own_and_the_report_is_drawn(run, rng):
    np.save(
        "in.npy",
        np.dstack([edge(5, sigma) for sigma in (1, 1.5, 2)]) + rng.normal(0, 0.002, (*X.shape, 3)),
    )
    outcome = run("deblur", "in.npy", "--psf", "edge", "-o", "out.npy", "--report", "mtf.png")
    assert list(map(float, re.findall(r"σ (\S+) pixels", outcome.err))) == pytest.approx(
        [1, 1.5, 2], 0.02
    )
    assert np.std(np.load("out.npy")[..., 2] - edge(5, 0.3)) < 0.7 * np.std(
        edge(5, 2) - edge(5, 0.3)
    )
    assert fk.read_image("mtf.png").pixels.std() > 0


@pytest.mark.parametrize("values", [(0.25,), (0.02, 0.9)])
def test_the_transform_has_the_stated_value_at_nyquist(values):
    H = abs(np.fft.fft2(fk.psfs.mtf(*values), (32, 32)))
    np.testing.assert_allclose((H[16, 0], H[0, 16]), (values * 2)[:2], rtol=1e-6)


@pytest.mark.parametrize(
    "psf", ["edge", "gaussian:1.5", "mtf:0.01", "disk:3", "moffat:3", "airy:4", "motion:5"]
)
def test_a_signal(psf):
    signal = scipy.special.ndtr(np.arange(-60, 60) / 1.5)
    result = fk.deblur(signal, psf, noise=0.01)
    assert result.psf.ndim == 1
    assert np.diff(result.image).max() > 1.3 * np.diff(signal).max()
