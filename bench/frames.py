"""Real astronomical frames, which have no true image: what is done to their sky and their stars."""

from __future__ import annotations

import numpy as np
import scipy.ndimage
from astropy.io import fits

import flexkrylov as fk

import peers
import scenes
from record import Record

#: Each frame's PSF: a file, or the FWHM of a Moffat profile with β = 3.
FRAMES = {"hubble": "hubble_psf.fits", "horsehead": 3.5, "2mass_k": 1.5, "m67": 3.0}
#: The side of the running median that counts as the background, and an aperture's half side.
BACKGROUND, APERTURE = 25, 7


def figures(image: np.ndarray, result: np.ndarray) -> tuple[float, float, float]:
    """Return the sky's noise and bright light, after over before; and the share of peaks halved."""
    background = scipy.ndimage.median_filter(image, BACKGROUND)
    before, after = image - background, result - background
    smooth = scipy.ndimage.gaussian_filter(image, 3)
    sky = smooth <= np.quantile(smooth, 0.3)
    peaks = (before == scipy.ndimage.maximum_filter(before, 7)) & (before > 5 * before[sky].std())
    peaks &= np.pad(np.ones(np.subtract(image.shape, 2 * APERTURE), bool), APERTURE)
    lights = [scipy.ndimage.uniform_filter(x, 2 * APERTURE + 1)[peaks] for x in (before, after)]
    light = np.median((lights[1] / lights[0])[np.argsort(lights[0])[-20:]])
    halved = np.mean(scipy.ndimage.maximum_filter(after, 3)[peaks] < before[peaks] / 2)
    return float(after[sky].std() / before[sky].std()), float(light), float(halved)


def case(name: str) -> scenes.Case:
    """Return a frame with its PSF."""
    folder, psf = scenes.outside_data("frames"), FRAMES[name]
    image = fits.getdata(folder / f"{name}.fits").astype(np.float32)
    if isinstance(psf, str):
        psf = fits.getdata(folder / psf).astype(float)
    else:
        psf = fk.psfs.moffat(psf / 2 / (2 ** (1 / 3) - 1) ** 0.5, 3.0)
    return scenes.Case(image, image, psf / psf.sum(), 0.0)


def main(record: Record) -> None:
    """Print the table."""
    if scenes.outside_data("frames") is None:
        print("The real frames are skipped: FLEXKRYLOV_DATA does not name their folder.")
        return
    rows = []
    for name in FRAMES:
        frame = case(name)
        low = min(frame.blurred.min(), 0)
        lifted = scenes.Case(frame.truth, frame.blurred - low, frame.psf, 0.0)
        results = frame.deblurred(prior="starlet"), peers.richardson_lucy(lifted, 20) + low
        found = (figures(frame.blurred, result) for result in results)
        rows.append([name, *("{:.2f}; {:.2f}; {:.0%}".format(*some) for some in found)])
    record.table(
        "frames", ["Sky noise; light; peaks halved", "Ours", "Richardson-Lucy, 20 steps"], rows
    )
