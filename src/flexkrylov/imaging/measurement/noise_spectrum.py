"""Noise that has been smoothed, from the mean spectrum of the quietest patches.

Demosaicing, resampling, stacking and compression empty the high frequencies of noise. So the bands
that the PSF removes can have far less of it than those that it passes, where it does the harm. It
shows as power that goes on falling where the blur has left nothing of the scene:

    power = white + smoothed × exp(−s² ω²) + a × sloped + b × flat.
"""

from __future__ import annotations

import numpy as np

from . import nonnegative
from .patch_spectra import Bands

#: So many values of s² are tried, between these in pixels².
TRIED, LEAST, MOST = 15, 0.03, 1.0
#: The shares by which the model of the scene, and that of the noise, may be off in a band.
SCENE_ERROR, NOISE_ERROR = 1.2, 0.08
#: A value of s² is believed as far as it lowers χ² by this much.
EVIDENCE = 6
#: White noise seems this much stronger by chance.
CHANCE = 0.3
ROUNDS = 3


def excess(power: np.ndarray, count: float, bands: Bands) -> float:
    """Return how many times the white noise's power the noise has in the fullest band.

    `power` has a mean of `count` values for each band, over the power of the white noise.
    """
    variances = np.r_[0, np.geomspace(LEAST, MOST, TRIED)]
    smoothed = np.exp(-np.outer(variances, bands.squares - bands.squares[0]))
    # Noise that fell as steeply as the PSF could not be told from the scene.
    smoothed = np.maximum(smoothed, np.sqrt(bands.flat / bands.flat[0]))
    others = np.array([np.ones_like(power), bands.sloped, bands.flat])
    terms = np.stack(np.broadcast_arrays(smoothed, *others), axis=1)
    if len(power) <= terms.shape[1]:
        return 1.0
    power = np.maximum(power, 1e-6)
    errors = power * np.ones_like(smoothed)
    for _ in range(ROUNDS):
        scales = np.linalg.norm(terms / errors[:, None], axis=2, keepdims=True)
        rows = terms / errors[:, None] / scales
        gram = rows @ rows.mT + 1e-9 * np.eye(terms.shape[1])
        fit = nonnegative.minimizer(gram, np.sum(rows * (power / errors)[:, None], axis=2))
        parts = fit[..., None] * terms / scales
        noise, scene = parts[:, :2].sum(axis=1), parts[:, 2:].sum(axis=1)
        scatter = np.sqrt(NOISE_ERROR**2 + 2 / count) * np.maximum(noise + scene, 0.7 * power)
        errors = np.hypot(SCENE_ERROR * scene, scatter)
    misfits = np.sum(((noise + scene - power) / errors) ** 2 + 2 * np.log(errors), axis=1)
    # How sure it is that s² is larger than each value, by the ratio of the likelihoods.
    larger = 1 - np.exp((misfits.min() - np.minimum.accumulate(misfits)) / EVIDENCE)
    rises = np.diff(np.log(np.maximum.accumulate(np.maximum(noise[:, 0], 1))))
    return max(float(np.exp(larger[:-1] @ rises)) - CHANCE, 1.0)
