"""How smooth the scene itself is, from the mean power spectrum of its patches.

Points and edges give a power law. What the spectrum falls beyond one, the PSF apart, is taken for
a Gaussian of variance s² that the scene is under:

    power = noise + |H|² exp(a − α log |ω| − s² ω²).

A smooth scene goes on falling where the blur hides it, and must not be given edges there.
"""

from __future__ import annotations

import math

import numpy as np

from .patch_spectra import Rings

ROUNDS = 6
#: The shares by which the model of the scene, and that of the noise, may be off in a ring.
SCENE_ERROR, NOISE_ERROR = 0.2, 0.5
#: Too much of s² does more harm than too little. So only this share of what is sure is used, less
#: the second in pixels².
SHARE, LEAST = 0.55, 0.04


def measure(power: np.ndarray, count: float, rings: Rings) -> float:
    """Return s, from the `power` over the noise's in the `rings` of `count` patches."""
    if len(power) <= 3:
        return 0.0
    # Over the spectrum 1 / |ω|², so the second coefficient is α − 2. α is 0 ± 1 beforehand.
    terms = np.c_[np.ones(len(power)), -np.log(rings.squares) / 2, -rings.squares]
    prior, of_points = np.diag([0, 1, 1e-6]), np.array([0, -2, 0])
    signal = np.maximum(power - 1, 1e-3)
    logs = np.log(signal / rings.expected)
    for _ in range(ROUNDS):  # Gauss-Newton steps on the logarithm of the power.
        chance = (1 + 1 / signal) ** 2 / (count * rings.sizes)
        weights = 1 / (chance + SCENE_ERROR**2 + (NOISE_ERROR / signal) ** 2)
        covariance = np.linalg.pinv(weights * terms.T @ terms + prior)
        fit = covariance @ (weights * terms.T @ logs + prior @ of_points)
        signal = np.maximum(rings.expected * np.exp(np.minimum(terms @ fit, 200)), 1e-6)
        errors = np.log(np.maximum(power / (1 + signal), 1e-6)) * (1 + 1 / signal)
        logs = terms @ fit + errors
        # A ring that has power counts, even if the fit has left it none.
        signal = np.sqrt(signal * np.maximum(signal, power - 2))
    scatter = max(weights @ errors**2 / max(SCENE_ERROR**2 * weights.sum() - 2, 1), 1)
    sure = fit[2] - math.sqrt(scatter * abs(covariance[2, 2]))
    return math.sqrt(max(SHARE * sure - LEAST, 0))
