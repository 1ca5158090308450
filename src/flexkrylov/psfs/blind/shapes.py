"""PSFs that a few numbers describe, fitted to a photograph's spectrum."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import models
from .spectrum import Spectrum, SpectrumFit

#: The σ in pixels that a sharp photograph has of its own, typically and at the most.
USUAL_SOFTNESS, MAX_SOFTNESS = 0.75, 1.0
#: Disks are tried from this radius up, in steps of this factor.
LEAST_RADIUS, RADIUS_STEP = 1.8, 1.07
LEAST_LENGTH = 4.0
#: A disk of up to this radius for each σ of the Gaussian claims no more blur than that.
DISK_RADIUS = 1.7


class Candidate(NamedTuple):
    """A PSF, its name, and how well it explains the spectrum."""

    psf: np.ndarray
    name: str
    misfit: float
    agreement: float
    #: The σ of the round blur that it leaves unexplained.
    softness: float = 0.0
    #: As in `Kernel`, if it is known to be inexact whatever its agreement.
    error: float = 0.0


def tried(spectrum: Spectrum, psf: np.ndarray, name: str) -> Candidate:
    """Return the candidate of `psf`."""
    return all_tried(spectrum, [psf], [name])[0]


def all_tried(
    spectrum: Spectrum, psfs: Sequence[np.ndarray], names: Sequence[str]
) -> list[Candidate]:
    """Return the candidates of `psfs`, which are fitted as one batch."""
    return [
        Candidate(psf, name, fit.misfit, spectrum.agreement(fit), fit.softness)
        for psf, name, fit in zip(psfs, names, spectrum.fits(psfs, MAX_SOFTNESS), strict=True)
    ]


def likeness(first: np.ndarray, second: np.ndarray) -> float:
    """Return the correlation of two PSFs at the best shift, but for their finest detail."""
    grid = np.add(first.shape, second.shape).tolist()
    frequencies = np.hypot(np.fft.fftfreq(grid[0])[:, None], np.fft.fftfreq(grid[1]))
    a, b = (np.fft.fft2(x, grid) * np.exp(-10 * frequencies**2) for x in (first, second))
    peak = np.fft.ifft2(a * b.conj()).real.max() * a.size
    return float(peak / np.linalg.norm(a) / np.linalg.norm(b))


def spread(psf: np.ndarray) -> np.ndarray:
    """Return the covariance of the light of `psf`."""
    return np.cov(np.indices(psf.shape).reshape(2, -1), aweights=psf.ravel(), bias=True)


def gaussian(fit: SpectrumFit) -> Candidate:
    """Return the Gaussian by which a photograph with this `fit` is softer than a sharp one."""
    sigma = math.sqrt(fit.softness**2 - USUAL_SOFTNESS**2)
    return Candidate(models.gaussian(sigma), f"a Gaussian (gaussian:{sigma:.2f})", fit.misfit, 0.0)


def gaussian_or_disk(spectrum: Spectrum) -> Candidate:
    """Return the Gaussian, or a disk that is no wider and explains the spectrum better."""
    plain = spectrum.plain
    rival = disk(spectrum, 3 * plain.softness)
    modest = len(rival.psf) // 2 <= DISK_RADIUS * plain.softness
    return rival if modest and rival.misfit < plain.misfit else gaussian(plain)


def disk(spectrum: Spectrum, reach: float) -> Candidate:
    """Return the best disk of up to the radius `reach`."""

    def best_of(radii: np.ndarray) -> tuple[float, Candidate]:
        names = [f"a disk (disk:{radius:.2f})" for radius in radii]
        found = all_tried(spectrum, list(map(models.disk, radii)), names)
        return min(zip(radii, found, strict=True), key=_misfit)

    largest = max(reach, LEAST_RADIUS)
    count = math.ceil(math.log(largest / LEAST_RADIUS, RADIUS_STEP)) + 1
    radius, _ = best_of(np.geomspace(LEAST_RADIUS, largest, count))
    return best_of(radius * RADIUS_STEP ** np.linspace(-0.6, 0.6, 7))[1]


def streak(spectrum: Spectrum, psf: np.ndarray, reach: float) -> Candidate:
    """Return the best straight streak near the spread of `psf`, or the ripple of the spectrum."""

    def best_of(ends: list[complex]) -> tuple[complex, Candidate]:
        lines = [(max(abs(end), LEAST_LENGTH), math.degrees(np.angle(end)) % 180) for end in ends]
        names = ["a streak (motion:{:.1f},{:.1f})".format(*line) for line in lines]
        found = all_tried(spectrum, [models.motion(*line) for line in lines], names)
        return min(zip(ends, found, strict=True), key=_misfit)

    (across, along), axes = np.linalg.eigh(spread(psf))
    end = math.sqrt(12 * (along - across) + 1) * complex(axes[1, 1], -axes[0, 1])
    ends = [*(end * np.linspace(0.8, 1.3, 8)), spectrum.ripple(LEAST_LENGTH, 2 * reach)]
    best = best_of(ends)
    for step in (0.7, 0.3):
        moves = (complex(*move) for move in itertools.product((-step, 0, step), repeat=2))
        best = min(best, best_of([best[0] + move for move in moves if move]), key=_misfit)
    return best[1]


def _misfit(pair: tuple[complex, Candidate]) -> float:
    return pair[1].misfit
