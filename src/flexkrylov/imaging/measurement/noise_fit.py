"""The noise, from the power that patches have where the PSF has left the least of the scene.

The power of a patch in a band is modelled as

    base + gain × light + ε₁² × light² + activity × (a × sloped + b × flat).

The first three terms are white noise. The others are what the blur leaves of the scene: they change
from band to band as the PSF does, and from patch to patch as the detail does. Either change tells
them from the noise, so the fit holds for a crowded field, which is busy everywhere, and for a PSF
of one pixel, which empties no band.

Noise that has been smoothed has more power in the bands that the PSF passes. All three terms are
raised by the factor that `noise_spectrum` finds for it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from . import noise_spectrum, nonnegative
from .patch_spectra import Bands
from .quantiles import quantile

#: A band counts half if the scene has this share of the noise's power in it. Where the scene
#: drowns the noise everywhere, this share of the bands counts all the same.
FILLED, EMPTIEST = 0.3, 0.1
#: So does a band with this many times the model's power, which may hold a hot pixel.
OUTLIER = 3
ROUNDS = 6
#: The fit starts from the largest plausible ε₁.
MAX_FLAT_ERROR = 0.03
#: What it is, as far as the noise has been smoothed: that comes of resampling.
RESAMPLING_ERROR = 0.01
#: The growth with the light is shrunk toward none by this many of its standard errors.
SHRINKAGE = 4
#: The share of the patches that count as quiet.
QUIET = 0.2
#: The mean of n values scatters by up to this over √n, and this many patches overlap as one.
SCATTER, OVERLAP = 8, 3


class Patches(NamedTuple):
    """What the fit is given, with a row for each patch."""

    #: The power in each band.
    power: np.ndarray
    #: The mean of the light above the dark level, and that of its square.
    light: np.ndarray
    square: np.ndarray
    #: How well the patch shows the noise, up to 1.
    weights: np.ndarray


class NoiseFit(NamedTuple):
    """The terms of `NoiseModel`, and how well they explain each patch, from 0 to 1."""

    base: float
    gain: float
    flat_error: float
    explained: np.ndarray


def measure(patches: Patches, bands: Bands) -> NoiseFit:
    """Fit the noise of `patches`."""
    unit = quantile(patches.power[:, -1], 0.5, patches.weights)
    if not unit > 0:
        return NoiseFit(0.0, 0.0, 0.0, np.ones(len(patches.power)))
    root = math.sqrt(unit)
    power, light, square, weights = patches
    scaled = Patches(power / unit, light / root, square / unit, weights)
    terms, possible = _fit(scaled, bands)
    base, gain, flat = terms.tolist()
    relative = scaled.power / (base + gain * scaled.light + flat * scaled.square)[:, None]
    quiet = _quiet(relative, weights)
    count = quiet.sum() * bands.members.shape[1] / OVERLAP
    factor = noise_spectrum.excess(quiet @ relative / quiet.sum(), count, bands)
    explained = _halved_at(scaled.power[:, -1] / (factor * possible), OUTLIER**2)
    flat = min(factor * flat, MAX_FLAT_ERROR**2) + (RESAMPLING_ERROR * (1 - 1 / factor)) ** 2
    return NoiseFit(factor * base * unit, factor * gain * root, math.sqrt(flat), explained)


def _halved_at(x: np.ndarray, half: float) -> np.ndarray:
    """Return weights that fall smoothly from 1 to 0, and are ½ where `x` is `half`."""
    return np.asarray(1 / (1 + np.square(np.square(np.minimum(x / half, 1e6)))))


def _fit(patches: Patches, bands: Bands) -> tuple[np.ndarray, np.ndarray]:
    """Return the three terms of the noise, and the most that a patch can have in its last band."""
    power, light, square, weights = patches
    growth, terms = np.array([np.ones_like(light), light, square]), np.empty((5, *power.shape))
    terms[:3] = growth[..., None]
    least = EMPTIEST * max(quantile(power[:, -1], EMPTIEST, weights), 1e-6)
    least_square = quantile(square, EMPTIEST, weights)
    noise = np.clip(power[:, -1], 1 / OUTLIER, OUTLIER * (1 + MAX_FLAT_ERROR**2 * square))[:, None]
    model = noise * np.ones_like(power)
    fullest = min(1, power.shape[1] // 4)  # The activity is measured in this band.
    usable = weights[:, None] * (np.arange(power.shape[1]) >= min(fullest + 1, power.shape[1] - 1))
    outlier = OUTLIER * (1 + SCATTER / bands.members.shape[1])  # Small bands scatter more.
    for _ in range(ROUNDS):
        activity = np.maximum(power[:, fullest, None] - noise, 0)
        sloped, flat = (activity * shape / shape[fullest] for shape in (bands.sloped, bands.flat))
        filled = max(FILLED, quantile(fullness := sloped / noise, EMPTIEST, usable))
        trust = usable * _halved_at(fullness, filled) * _halved_at(power / model, outlier)
        trust *= _halved_at(model / (power + 1e-30), OUTLIER**3)  # Blank, or clipped.
        # The errors are in proportion to the power, so these weights give the likeliest fit.
        terms[3], terms[4], rows = sloped, flat, np.sqrt(trust) / model
        fit = _shrunk_fit((terms * rows).reshape(5, -1), (power * rows).ravel(), trust.sum())
        # ε₁ can stand in for the constant, for the gain and for defects. The first two get back
        # what it has too much.
        surplus = max(fit[2] - MAX_FLAT_ERROR**2, 0)
        fit[0], fit[2] = max(fit[0] + surplus * least_square, least), fit[2] - surplus
        if surplus:
            fit[1] += _lacking_gain(patches, fit @ terms[..., -1], surplus)
        noise, model = (
            (fit[:3] @ growth)[:, None],
            (fit @ terms.reshape(5, -1)).reshape(power.shape),
        )
    possible = model + flat + MAX_FLAT_ERROR**2 * OUTLIER * activity
    return fit[:3], possible[:, -1]


def _lacking_gain(patches: Patches, model: np.ndarray, surplus: float) -> float:
    """Return the gain that the `model` of the last band lacks, once ε₁² has lost its `surplus`.

    Photons are in every patch with blurred light, and cosmic rays only in some. As far as the
    light is sharp, it is that of rays, and shows no gain.
    """
    power, light, square, weights = patches
    finest = power[:, -1]
    lit = weights * light * _halved_at(finest / (power[:, 0] + 1e-30), 1 / OUTLIER)
    if not lit.any():
        return 0.0
    lacking = np.clip(finest - model, 0, surplus * square) / (light + 1e-30)
    return float(lit.sum() / (weights @ light)) ** 2 * quantile(lacking, QUIET, lit)


def _shrunk_fit(terms: np.ndarray, values: np.ndarray, count: float) -> np.ndarray:
    """Return nonnegative coefficients of the rows, with a lasso on the second and the third."""
    gram = terms @ terms.T
    scales = np.maximum(np.sqrt(gram.diagonal()), 1e-30)
    gram, right = gram / scales / scales[:, None] + 1e-9 * np.eye(5), terms @ values / scales
    plain = nonnegative.minimizer(gram, right) / scales
    scatter = np.linalg.norm(plain @ terms - values) / math.sqrt(max(count, 1))
    # A term's standard error is that of its part that the constant cannot explain. Where it
    # explains all, as it does for a single patch, the constant is preferred.
    right[1:3] -= SHRINKAGE * scatter * np.sqrt(np.maximum(1 - gram[0, 1:3] ** 2, 0) + 1e-3)
    return np.asarray(nonnegative.minimizer(gram, right) / scales)


def _quiet(relative: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return weights for the patches that have the least power over that of their noise."""
    loudness = np.exp(np.log(relative + 1e-30).mean(axis=1))
    share = min(max(QUIET, SCATTER / weights.sum()), 1.0)
    limit = quantile(loudness, share, weights)
    return np.asarray(weights * _halved_at((loudness / limit) ** 2, 1.0))
