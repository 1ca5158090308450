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

#: The values of s² that are tried, in pixels².
VARIANCES = np.r_[0, np.geomspace(0.05, 100, 60)]
#: The shares by which the model of the scene, and that of the noise, may be off in a ring.
SCENE_ERROR, NOISE_ERROR = 0.2, 0.5
#: Too much of s² does more harm than too little. So only this share of what is sure is used, less
#: the second in pixels². The share rises to 1 for points, of which the model is exact.
SHARE, LEAST = 0.55, 0.04


def measure(power: np.ndarray, count: float, rings: Rings, skew: float) -> float:
    """Return s, from the `power` over the noise's in the `rings` of `count` patches.

    The `skew` is that of `survey.Channel`.
    """
    of_noise = 1 / np.maximum(power, 1 + 1e-3)
    chance = 1 / (count * rings.sizes)
    weights = 1 / (chance + (SCENE_ERROR * (1 - of_noise)) ** 2 + (NOISE_ERROR * of_noise) ** 2)
    misfits = _misfits(-np.log(of_noise), weights, rings)
    rings_seen = weights @ (SCENE_ERROR * (1 - of_noise)) ** 2
    scatter = max(misfits.min() / max(rings_seen - 2, 1), 1)
    # How sure it is that s² is larger than each value, by the ratio of the likelihoods.
    larger = 1 - np.exp((misfits.min() - np.minimum.accumulate(misfits)) / scatter)
    share = SHARE + (1 - SHARE) * max(skew, 0) ** 2
    return math.sqrt(max(share * np.trapezoid(larger, VARIANCES) - LEAST, 0))


def _misfits(logs: np.ndarray, weights: np.ndarray, rings: Rings) -> np.ndarray:
    """Return χ² of the `logs` of the power for each of `VARIANCES`, with the best a and α."""
    # α is 0 ± 1 beforehand, as for points. What is expected is for an α of 2.
    terms, prior = np.c_[np.ones(len(logs)), -np.log(rings.squares) / 2], np.diag([1e-9, 1])
    fixed = np.log(rings.expected * rings.squares) - np.outer(VARIANCES, rings.squares)
    # Gauss-Newton steps on the logarithm of the scene's power, from that which is seen.
    scene = np.log(np.expm1(logs))
    for _ in range(5):
        model = np.logaddexp(0, scene)
        slopes = np.exp(scene - model)
        weighted = terms.T * (weights * slopes)[..., None, :]
        sides = weighted @ (logs - model + slopes * (scene - fixed))[..., None]
        fit = np.linalg.solve(weighted * slopes[..., None, :] @ terms + prior, sides)[..., 0]
        scene = fixed + fit @ terms.T
    return np.asarray((logs - np.logaddexp(0, scene)) ** 2 @ weights + fit[:, 1] ** 2)
