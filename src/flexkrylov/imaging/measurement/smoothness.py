"""How smooth the scene itself is, from the mean power spectrum of its patches.

Points and edges give a power law. What the spectrum falls beyond one, the PSF apart, is taken for
a Gaussian of variance s² that the scene is under:

    power = noise + |H|² exp(a − α log |ω| − s² ω²).

A smooth scene goes on falling where the blur hides it, and must not be given edges there.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .patch_spectra import Rings
from .quantiles import confidence_beyond

#: So many values of s² are tried, up to this over the lowest ω² of a patch: a tenth of its side.
TRIED, MOST = 50, 0.1
#: The shares by which the model of the scene, and that of the noise, may be off in a ring.
SCENE_ERROR, NOISE_ERROR = 0.35, 0.5
#: Too much of s² does more harm than too little. So only this share of its lower confidence bound
#: is used, less the second in pixels². For points, of which the model is exact, the share is 1.
SHARE, LEAST = 0.4, 0.04
#: Bars and cells of one size are sharp, yet their power falls like a Gaussian's, until s² ω² is
#: this large. That much is discounted, as far as the detail is not points.
MIMICKED = 2
ROUNDS = 6


class Fits(NamedTuple):
    """The model's fit for each of some `variances` s²."""

    variances: np.ndarray
    #: χ², in units of its scatter, and the exponent α.
    misfits: np.ndarray
    exponents: np.ndarray


def measure(power: np.ndarray, count: float, rings: Rings, skew: float) -> float:
    """Return s, from the `power` over the noise's in the `rings` of `count` patches.

    The `skew` goes from 0 for edges to 1 for points.
    """
    if not len(power):
        return 0.0
    fits = _fits(power, count, rings, skew)
    bound = np.trapezoid(confidence_beyond(fits.misfits), fits.variances)
    variance = (SHARE + (1 - SHARE) * skew**2) * bound - LEAST
    # The highest ω² at which the scene stands out of the noise.
    of_scene = 1 - 1 / np.maximum(power, 1 + 1e-6)
    seen = np.max(of_scene**2 * (rings.squares @ rings.responses) / rings.responses.sum(0))
    return math.sqrt(max(variance - MIMICKED * max(1 - 2 * skew, 0) / seen, 0))


def flatness(power: np.ndarray, count: float, rings: Rings, skew: float) -> float:
    """Return 1 / (1 + α²): 1 for the flat spectrum of points, and a fifth for that of bodies."""
    if not len(power):
        return 1.0
    fits = _fits(power, count, rings, skew)
    exponent = np.average(fits.exponents, weights=np.exp((fits.misfits.min() - fits.misfits) / 2))
    return 1 / (1 + max(float(exponent), 0) ** 2)


def _fits(power: np.ndarray, count: float, rings: Rings, skew: float) -> Fits:
    of_noise = 1 / np.maximum(power, 1 + 1e-6)
    of_scene = (SCENE_ERROR * (1 - of_noise)) ** 2
    weights = 1 / (1 / (count * rings.sizes) + of_scene + (NOISE_ERROR * of_noise) ** 2)
    variances = np.r_[0, np.geomspace(LEAST, max(MOST / rings.squares[0], LEAST), TRIED)]
    expected = 2 * (1 - skew**2)  # The spectrum of points is flat, and that of edges falls.
    spectra = np.exp(-np.outer(variances, rings.squares)) * rings.squares ** (-expected / 2)
    misfits, tilts = _misfits(-np.log(of_noise), weights, rings, spectra)
    scatter = max(misfits.min() / max(weights @ of_scene - 2, 1), 1)
    return Fits(variances, misfits / scatter, expected + tilts)


def _misfits(
    logs: np.ndarray, weights: np.ndarray, rings: Rings, spectra: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return χ² of the `logs` of the power for each of `spectra`, and the tilt that suits it.

    The tilt, which adds to α, is 0 ± 1 beforehand. It takes Gauss-Newton steps on the logarithm of
    the scene's power, from that which is seen.
    """
    log_radii, prior = np.log(rings.squares) / 2, np.diag([1e-9, 1])
    fit = np.zeros((len(spectra), 2))
    for done in range(ROUNDS):
        tilted = spectra * np.exp(-np.clip(fit[:, 1:], -6, 6) * log_radii)
        shown = tilted @ rings.responses + 1e-100
        scene = fit[:, :1] + np.log(shown)
        start = scene if done else np.log(np.expm1(logs))
        model = np.logaddexp(0, start)
        slopes = np.exp(start - model)
        errors = logs - model + slopes * (start - scene)
        misfits = errors**2 @ weights + fit[:, 1] ** 2
        terms = np.stack([shown, -tilted * log_radii @ rings.responses], axis=1)
        terms *= (slopes / shown)[:, None]
        sides = terms * weights @ errors[..., None] - (fit @ prior)[..., None]
        fit += np.linalg.solve(terms * weights @ terms.mT + prior, sides)[..., 0]
    return misfits, fit[:, 1]
