"""The noise, from the power that patches have where the PSF has left the least of the scene.

The power of a patch in a band is modelled as

    base + gain × level + activity × (a × sloped + b × flat).

The first two terms are the noise, which is white and may grow with the light. The others are what
the blur leaves of the scene: they change from band to band as the PSF does, and from patch to patch
as the detail does. Either change tells them from the noise, so the fit holds for a crowded field,
which is busy everywhere, and for a PSF of one pixel, which empties no band.

Demosaicing, resampling, stacking and compression empty the high frequencies of noise too, so that
fit can find far less than lies in the bands that the PSF passes. But no scene has more power at a
high frequency than at a low one. If the PSF passes r times as much in band j as in a fuller band i,

    noise ≥ (power_j − r × power_i) / (1 − r).

In the quietest patches that bound is nearly reached, and the noise is raised to meet it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .patch_spectra import Bands

#: At least this share of all the patches' bands is used, even if the scene fills them all.
MIN_SHARE = 0.1
#: A band with this many times the model's power holds something else, such as a hot pixel.
OUTLIER = 3.0
#: Where the scene drowns the noise, the noise is taken as this share of the least power seen.
MIN_NOISE_SHARE = 0.1
#: A gain is believed if the variance grows this much from the darkest patches to the brightest.
MIN_GROWTH = 1.8
ROUNDS = 5
#: The share of the patches that count as quiet, and the largest r that gives a steady bound.
QUIET, MIN_QUIET, MAX_RATIO = 0.2, 8, 0.6
#: Print and other regular patterns may have this many times the power at the higher frequency.
LEEWAY = 3.0
#: By chance, n values of white noise give a bound of up to CHANCE + SCATTER / √n times their power.
CHANCE, SCATTER = 1.1, 8.0
#: A patch is no defect while its emptiest band has less than this share of the scene's power.
BLURRED = 0.003
#: Edges may have this many times more power at a high frequency than their low ones foretell.
SHARPEST = 2.5
#: A texture is even if its quiet patches have this share of the mean power.
EVEN_TEXTURE = 0.3


@dataclass(frozen=True, eq=False)
class NoiseFit:
    """The variance of a pixel at `level`, and how it grows with the pixel's value."""

    variance: float
    gain: float
    #: For each patch, whether the model explains it.
    explained: np.ndarray
    #: As in `NoiseModel`.
    coloring: float = 1.0
    #: The power below which a scene of edges cannot be squared with the PSF, which is too wide.
    too_sharp: float = 0.0


def measure(power: np.ndarray, levels: np.ndarray, level: float, bands: Bands) -> NoiseFit:
    """Fit the `power` of patches at `levels`, which has a row for each and a column a band."""
    unit = float(np.median(power[:, -1]))
    if not unit > 0:
        return NoiseFit(0.0, 0.0, np.ones(len(power), bool))
    span = float(np.ptp(levels)) or 1.0
    light = (levels - levels.min()) / span
    base, gain, explained = _fit(power / unit, light, bands)
    if base + gain * np.quantile(light, 0.99) < MIN_GROWTH * (
        base + gain * np.quantile(light, 0.01)
    ):
        base, gain, explained = _fit(power / unit, 0 * light, bands)
    variance = base + gain * max(level - levels.min(), 0) / span
    noise = unit * (base + gain * light[:, None])
    order = np.argsort(np.log(power / noise + 1e-30).sum(axis=1), kind="stable")
    quiet = order[: max(round(QUIET * len(power)), MIN_QUIET)]
    chance = CHANCE + SCATTER / math.sqrt(len(quiet) * bands.members.shape[1])
    factor = 1 + max(_unblurred((power / noise)[quiet].mean(axis=0), bands) - chance, 0)
    scene = (power - factor * noise)[explained | ~explained.any()]
    too_sharp = _too_sharp(scene, factor * float(noise.mean()), bands)
    variance, gain = unit * factor * variance, unit * factor * gain / span
    return NoiseFit(variance, gain, explained, factor, too_sharp)


def _too_sharp(scene: np.ndarray, noise: float, bands: Bands) -> float:
    """Return the power of the `scene` from which on it has more than sharp edges would leave."""
    mean = scene.mean(axis=0)
    if len(mean) < 6 or not np.quantile(scene[:, 1], QUIET) < EVEN_TEXTURE * mean[1]:
        return 0.0  # An even texture may have any spectrum.
    sharp = mean / bands.sloped
    excess = np.where(mean > noise / 2, sharp / max(sharp[:3].max(), 1e-300), 0)
    if excess.max() < SHARPEST:
        return 0.0
    return float(mean[np.argmax(excess > SHARPEST**0.5)])


def _unblurred(power: np.ndarray, bands: Bands) -> float:
    """Return the most `power` in any band that cannot have come through the PSF."""
    ratios = LEEWAY * np.maximum(*(x / x[:, None] for x in (bands.flat, bands.sloped)))
    i, j = np.nonzero(ratios < MAX_RATIO)
    return float(((power[j] - ratios[i, j] * power[i]) / (1 - ratios[i, j])).max(initial=0))


def _fit(power: np.ndarray, light: np.ndarray, bands: Bands) -> tuple[float, float, np.ndarray]:
    """Return the base and the gain, and which patches the model explains."""
    least = MIN_NOISE_SHARE * max(float(np.quantile(power[:, -1], 0.1)), 1e-6)
    noise = np.minimum(power[:, -1:], 1.0)
    model = np.broadcast_to(np.maximum(power[:, -1:], least), power.shape)
    fullest = min(1, power.shape[1] // 4)
    ones, kept = np.ones_like(power), np.ones(power.shape, bool)
    kept[:, : min(fullest + 1, power.shape[1] - 1)] = False  # The activity is measured there.
    for done in range(ROUNDS):
        activity = np.maximum(power[:, fullest, None] - noise, 0)
        sloped, flat = (activity * shape / shape[fullest] for shape in (bands.sloped, bands.flat))
        share = sloped / np.maximum(noise, least)
        used = kept & (share <= max(0.3, np.quantile(share[kept], MIN_SHARE)))
        typical = np.median((power / model)[used]) if done else np.inf
        used &= power <= OUTLIER * typical * model
        terms = np.stack([ones, light[:, None] * ones, sloped, flat], axis=-1)
        # The errors are in proportion to the power, so these weights give the likeliest fit.
        fit = _nonnegative_fit((terms / model[..., None])[used], (power / model)[used])
        fit[0] = max(fit[0], least)
        noise, model = fit[0] + fit[1] * light[:, None], terms @ fit
    return (
        float(fit[0]),
        float(fit[1]),
        power[:, -1] < OUTLIER**2 * (model + flat + BLURRED * activity)[:, -1],
    )


def _nonnegative_fit(terms: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return least-squares coefficients, dropping one by one the terms that would be negative."""
    scales = np.linalg.norm(terms, axis=0)
    active, fit = scales > 1e-9 * scales[0], np.zeros(terms.shape[1])
    while active.any():
        fit[:] = 0
        fit[active] = np.linalg.lstsq(terms[:, active] / scales[active], values, 1e-6)[0]
        if fit.min() >= 0:
            return np.asarray(fit / np.where(active, scales, 1))
        active[fit.argmin()] = False
    return 0 * fit
