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
from .quantiles import confidence_beyond

#: The values of s² that are tried, in pixels².
VARIANCES = np.r_[0, np.geomspace(0.03, 1, 15)]
#: The shares by which the model of the scene, and that of the noise, may be off in a band.
SCENE_ERROR, NOISE_ERROR = 1.2, 0.08
#: Few filters are Gaussians, so the fall of the noise's logarithm may be off by this share.
SHAPE_ERROR = 0.06
#: A level of noise is believed as far as it lowers χ² by this much.
EVIDENCE = 5
#: White noise seems this much stronger by chance.
CHANCE = 0.2
ROUNDS = 3


def excess(power: np.ndarray, count: float, bands: Bands) -> float:
    """Return how many times the white noise's power the noise has in the fullest band.

    `power` has a mean of `count` values for each band, over the power of the white noise.
    """
    if len(power) < 5:  # Then the four terms fit anything.
        return 1.0
    gaussians = np.exp(-np.outer(VARIANCES, bands.squares - bands.squares[0]))
    # A Gaussian that fell as steeply as the PSF could not be told from the scene.
    smoothed = np.maximum(gaussians, np.sqrt(bands.flat / bands.flat[0]))
    others = np.array([np.ones_like(power), bands.sloped, bands.flat])
    terms = np.stack(np.broadcast_arrays(smoothed, *others), axis=1)
    power = np.maximum(power, 1e-6)
    doubt = np.sqrt(NOISE_ERROR**2 + (SHAPE_ERROR * np.log(smoothed)) ** 2 + 2 / count)
    errors = power * np.ones_like(smoothed)
    for _ in range(ROUNDS):
        scales = np.linalg.norm(terms / errors[:, None], axis=2, keepdims=True)
        rows = terms / errors[:, None] / scales
        gram = rows @ rows.mT + 1e-9 * np.eye(terms.shape[1])
        fit = nonnegative.minimizer(gram, np.sum(rows * (power / errors)[:, None], axis=2))
        parts = fit[..., None] * terms / scales
        noise, scene = parts[:, :2].sum(axis=1), parts[:, 2:].sum(axis=1)
        errors = np.hypot(SCENE_ERROR * scene, doubt * np.maximum(noise + scene, 0.7 * power))
    misfits = np.sum(((noise + scene - power) / errors) ** 2 + 2 * np.log(errors), axis=1)
    order = np.argsort(noise[:, 0])
    levels, misfits = np.maximum(noise[order, 0], 1), misfits[order]
    above = confidence_beyond(misfits / EVIDENCE)
    return max(float(np.exp(above[:-1] @ np.diff(np.log(levels)))) - CHANCE, 1.0)
