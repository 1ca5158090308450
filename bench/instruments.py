"""What astronomers and microscopists need: a star's light, and a widefield volume."""

from __future__ import annotations

import functools
from pathlib import Path

import numpy as np
import scipy.ndimage
import scipy.signal
from astropy.io import fits

import flexkrylov as fk

import peers
import scenes
from record import Record

#: The heights of stars, in σ of the sky; and the radius of the aperture.
PEAKS, RADIUS = (5, 10, 30, 100, 1000), 8
OFFSET = 100
#: The NA, the immersion's index, the sample's, and the depth in µm.
LENSES = ((0.75, 1, 1, 0), (1.4, 1.515, 1.515, 0), (1.3, 1.515, 1.47, 3), (1.4, 1.515, 1.33, 8))

deblur = functools.partial(fk.deblur, prior="starlet")


def _apertures(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    disk = np.hypot(*np.mgrid[-RADIUS : RADIUS + 1, -RADIUS : RADIUS + 1]) <= RADIUS
    return scipy.ndimage.convolve(image.astype(float), 1.0 * disk)[*places]


def light_of_simulated_stars() -> np.ndarray:
    """Return for each of `PEAKS` the median light in an aperture, over the true light."""
    sky, psf, places = 500, fk.psfs.moffat(3, 3.5), np.mgrid[20:580:28, 20:580:28].reshape(2, -1)
    peaks, stars = np.resize(PEAKS, places.shape[1]), np.zeros((580, 580))
    stars[*places] = peaks * sky**0.5 / psf.max()
    image = np.random.default_rng(1).poisson(sky + scipy.signal.fftconvolve(stars, psf, "same"))
    kept = _apertures(deblur(np.float32(image), psf).image - sky, places) / stars[*places]
    return np.array([np.median(kept[peaks == peak]) for peak in PEAKS])


def light_of_added_stars(folder: Path) -> np.ndarray:
    """Return the same for stars that are added to empty places of a real frame."""
    frame, psf = (np.float32(fits.getdata(folder / f"eso085{x}.fits")) for x in ("", "_psf"))
    before, psf = deblur(frame, psf), psf / psf.sum()
    places = np.mgrid[20 : len(frame) - 20 : 26, 20 : frame.shape[1] - 20 : 26].reshape(2, -1)
    nearby = scipy.ndimage.maximum_filter(scipy.ndimage.gaussian_filter(frame, 1), 2 * RADIUS + 5)
    places = places[:, nearby[*places] < np.median(frame) + 3 * before.noise]
    peaks, stars = np.resize(PEAKS[:-1], places.shape[1]), np.zeros_like(frame)
    stars[*places] = peaks * before.noise / psf.max()
    after = deblur(frame + scipy.signal.fftconvolve(stars, psf, "same"), psf).image
    kept = _apertures(after - frame, places) / stars[*places]
    return np.array([np.median(kept[peaks == peak]) for peak in PEAKS[:-1]])


def volume(photons: float, side: int) -> list[float]:
    """Return the PSNR of the input, of Richardson-Lucy at its best step, and of two qualities."""
    optics = {"spacing": (0.25, 0.1, 0.1), "na": 1.2, "wavelength": 520, "index": 1.333}
    psf = fk.psfs.microscope((21, 41, 41), **optics)
    clean = scenes.observe(scenes.cells((52, side + 40, side + 40), 5), psf, 0)
    counts = np.float32(np.random.default_rng(0).poisson(photons * clean.blurred) + OFFSET)
    case = scenes.Case(clean.truth, (counts - OFFSET) / photons, psf, 0)
    ours = [
        (deblur(counts, psf, quality=q, resolution=0).image - OFFSET) / photons
        for q in ("balanced", "best")
    ]
    return [
        case.psnr(case.blurred),
        peers.PEERS[peers.CACHED].search(case)[1],
        *map(case.psnr, ours),
    ]


def against_psfmodels(na: float, index: float, sample: float, depth: float) -> float:
    """Return the relative error of a widefield PSF. Both are centred on their brightest plane."""
    import psfmodels

    lens = {"NA": na, "ni": index, "ni0": index, "ns": sample}
    theirs = functools.partial(psfmodels.vectorial_psf, dxy=0.08, pz=depth, wvl=0.52, params=lens)
    planes = np.arange(0, 2 * depth + 0.01, 0.02)
    focus = planes[theirs(planes, nx=3, normalize=False)[:, 1, 1].argmax()]
    expected = theirs(focus + 0.2 * np.arange(-20, 21), nx=65)
    optics = {"na": na, "index": index, "sample_index": sample, "depth": depth, "wavelength": 520}
    ours = fk.psfs.microscope(expected.shape, spacing=(0.2, 0.08, 0.08), **optics)
    return float(np.linalg.norm(ours * expected.sum() - expected) / np.linalg.norm(expected))


def main(record: Record) -> None:
    """Print the tables."""
    rows = [["Simulated", *(f"{x - 1:+.1%}" for x in light_of_simulated_stars())]]
    if folder := scenes.outside_data("instruments"):
        rows.append(
            ["Added to a CCD frame", *(f"{x - 1:+.1%}" for x in light_of_added_stars(folder)), ""]
        )
    record.table("star-light", ["Stars", *(f"{peak} σ" for peak in PEAKS)], rows)
    record.table(
        "volume",
        ["Photons at white", "Input", "Richardson-Lucy, best step", "`balanced`", "`best`"],
        ([n, *(f"{x:.2f}" for x in volume(n, 32 if record.quick else 96))] for n in (200, 2000)),
    )
    record.table(
        "optics",
        ["NA", "Immersion", "Sample", "Depth, µm", "Relative error"],
        ([*lens, f"{against_psfmodels(*lens):.1%}"] for lens in LENSES),
    )
