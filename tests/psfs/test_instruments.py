"""The PSF from stars and beads, and from a microscope's optics."""

import numpy as np
import pytest
import scipy.signal
import scipy.special
import tifffile
from astropy.io import fits

import flexkrylov as fk

from skies import psf_error, sampled, seeing, sky

OPTICS = {"spacing": (0.2, 0.08, 0.08), "na": 1.3, "wavelength": 520, "index": 1.515}


def test_stars_among_hot_pixels_galaxies_and_saturation():
    assert psf_error(fk.psfs.from_points(sky(seeing())), sampled(seeing())) < 0.02


def test_a_field_of_stars():
    profile = seeing(stretch=0.6)
    field = fk.psfs.from_points(sky(profile, 900, 400), grid=(3, 3))
    for i, j in np.ndindex(3, 3):
        assert psf_error(field.psfs[i, j], sampled(profile, (i / 2, j / 2))) < 0.1


def test_too_few_points(rng):
    with pytest.raises(ValueError, match="too few stars or beads: 0"):
        fk.psfs.from_points(rng.normal(100, 3, (200, 200)))


def test_a_real_frame(data):
    result = fk.deblur(fits.getdata(data / "instruments/eso085.fits"), "points", quality="fast")
    assert psf_error(result.psf, fits.getdata(data / "instruments/eso085_psf.fits")) < 0.1
    assert "FWHM 2." in result.psf_origin


@pytest.mark.slow
def test_beads_make_a_psf_that_keeps_its_voxel_size(run, rng):
    psf, beads = fk.psfs.gaussian(2.2, 1.3, 1.3), np.zeros((40, 160, 160))
    for y, x in np.ndindex(4, 4):
        beads[rng.integers(15, 25), 20 + 40 * y, 20 + 40 * x] = 2e5
    stack = rng.poisson(scipy.signal.fftconvolve(beads, psf, "same") + 100).astype(np.uint16)
    metadata = {"axes": "ZYX", "spacing": 0.3, "unit": "um"}
    tifffile.imwrite("beads.tif", stack, imagej=True, resolution=(10, 10), metadata=metadata)
    assert "16 points" in run("psf", "beads.tif", "--psf", "points", "-o", "psf.tif").err
    found = fk.read_image("psf.tif")
    assert found.spacing == pytest.approx((0.3, 0.1, 0.1))
    assert psf_error(found.pixels, psf) < 0.05


def test_at_a_low_aperture_it_is_the_scalar_pattern():
    psf = fk.psfs.microscope((81, 61, 61), spacing=(1, 0.1, 0.1), na=0.2, wavelength=500, index=1.0)
    r = 2 * np.pi * 0.2 / 0.5 * 0.1 * np.arange(1, 31)
    np.testing.assert_allclose(
        psf[40, 30, 31:] / psf.max(), (2 * scipy.special.j1(r) / r) ** 2, atol=0.01
    )
    along = np.sinc(np.arange(-40, 41) * (1 - np.sqrt(1 - 0.2**2)) / 0.5) ** 2
    np.testing.assert_allclose(psf[:, 30, 30] / psf.max(), along, atol=0.01)


def test_a_pinhole_cuts_the_haze_and_a_mismatch_skews_it():
    shape = (31, 65, 65)
    wide, confocal = (
        fk.psfs.microscope(shape, **OPTICS, kind=k) for k in ("widefield", "confocal")
    )
    assert wide[3].sum() > 0.7 * wide[15].sum()
    assert confocal[3].sum() < 0.05 * confocal[15].sum()
    deep = fk.psfs.microscope(shape, **OPTICS, sample_index=1.33, depth=10)
    assert deep[:, 32, 32].argmax() == 15
    assert psf_error(deep, deep[::-1]) > 0.2 > 1e-9 > psf_error(wide, wide[::-1])


def test_optics_come_from_the_file_or_are_asked_for(run, rng):
    stack = rng.poisson(100, (2, 6, 20, 20)).astype(np.uint16)
    sizes = {"PhysicalSizeZ": 0.2, "PhysicalSizeY": 0.08, "PhysicalSizeX": 0.08}
    metadata = sizes | {"axes": "CZYX", "Channel": {"EmissionWavelength": [460, 520]}}
    tifffile.imwrite("in.ome.tif", stack, metadata=metadata)
    flags = ("psf", "in.ome.tif", "-o", "psf.npy", "--psf-size", 15, "--psf")
    outcome = run(*flags, "widefield")
    assert (outcome.code, "numerical aperture or immersion" in outcome.err) == (2, True)
    assert run(*flags, "widefield:na=1.3,index=1.515").code == 0
    assert psf_error(np.load("psf.npy")[1], fk.psfs.microscope((15, 15, 15), **OPTICS)) < 1e-5
    np.save("bare.npy", stack[0])
    assert (
        "--spacing Z,Y,X"
        in run("psf", "bare.npy", "-o", "p.npy", "--psf", "confocal:1.3,520,1.5").err
    )


def test_widths_at_half_the_maximum():
    for psf in (fk.psfs.gaussian(fwhm=6), fk.psfs.airy(fwhm=6), fk.psfs.moffat(fwhm=6, ratio=2)):
        middle = len(psf) // 2
        assert psf[middle, middle + 3] == pytest.approx(psf.max() / 2, rel=1e-3)
    assert psf[middle + 6, middle] == pytest.approx(psf.max() / 2)
