"""PSFs that a few numbers describe, fitted to a photograph's spectrum."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from .. import models
from .spectrum import Spectrum, SpectrumFit

#: The σ in pixels that a sharp photograph has of its own, typically and at the most.
USUAL_SOFTNESS, MAX_SOFTNESS = 0.75, 1.0
#: Disks are tried from this radius up, in steps of this factor.
LEAST_RADIUS, RADIUS_STEP = 1.8, 1.07
LEAST_LENGTH = 4.0


class Candidate(NamedTuple):
    """A PSF, its name, and how well it explains the spectrum."""

    psf: np.ndarray
    name: str
    fit: SpectrumFit


def spread(psf: np.ndarray) -> np.ndarray:
    """Return the covariance of the light of `psf`."""
    return np.cov(np.indices(psf.shape).reshape(2, -1), aweights=psf.ravel(), bias=True)


def gaussian(fit: SpectrumFit) -> Candidate:
    """Return the Gaussian by which a photograph with this `fit` is softer than a sharp one."""
    sigma = math.sqrt(fit.softness**2 - USUAL_SOFTNESS**2)
    return Candidate(models.gaussian(sigma), f"a Gaussian (gaussian:{sigma:.2f})", fit)


def free(spectrum: Spectrum, psf: np.ndarray) -> Candidate:
    """Return the candidate of a PSF that was found from the edges."""
    name = "a free shape of {}×{} pixels".format(*psf.shape)
    return Candidate(psf, name, spectrum.fit(psf, MAX_SOFTNESS))


def disk(spectrum: Spectrum, reach: float) -> Candidate:
    """Return the best disk of up to the radius `reach`."""

    def tried(radius: float) -> tuple[float, Candidate]:
        psf = models.disk(radius)
        name = f"a disk (disk:{radius:.2f})"
        return radius, Candidate(psf, name, spectrum.fit(psf, MAX_SOFTNESS))

    largest = max(reach, LEAST_RADIUS)
    count = math.ceil(math.log(largest / LEAST_RADIUS, RADIUS_STEP)) + 1
    radius, _ = min(map(tried, np.geomspace(LEAST_RADIUS, largest, count)), key=_misfit)
    return min(map(tried, radius * RADIUS_STEP ** np.linspace(-0.6, 0.6, 7)), key=_misfit)[1]


def streak(spectrum: Spectrum, psf: np.ndarray, reach: float) -> Candidate:
    """Return the best straight streak near the spread of `psf`, or the ripple of the spectrum."""

    def tried(end: complex) -> tuple[complex, Candidate]:
        length, degrees = max(abs(end), LEAST_LENGTH), math.degrees(np.angle(end)) % 180
        line, name = models.motion(length, degrees), f"a streak (motion:{length:.1f},{degrees:.1f})"
        return end, Candidate(line, name, spectrum.fit(line, MAX_SOFTNESS))

    (across, along), axes = np.linalg.eigh(spread(psf))
    end = math.sqrt(12 * (along - across) + 1) * complex(axes[1, 1], -axes[0, 1])
    ends = [*(end * np.linspace(0.8, 1.3, 8)), spectrum.ripple(LEAST_LENGTH, 2 * reach)]
    best = min(map(tried, ends), key=_misfit)
    for step in (0.7, 0.3):
        moves = (complex(*move) for move in itertools.product((-step, 0, step), repeat=2))
        best = min([best, *(tried(best[0] + move) for move in moves if move)], key=_misfit)
    return best[1]


def _misfit(tried: tuple[complex, Candidate]) -> float:
    return tried[1].fit.misfit
