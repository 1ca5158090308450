"""What is measured once for a whole image, so that all its tiles are treated alike."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...psfs.kernel import Kernel
from ..options import Options
from . import noise_fit, sampling
from .noise_model import NoiseModel
from .patch_spectra import Bands
from .sampling import Sample

#: This many pixels at the very same highest value are a saturated highlight, not chance.
MIN_SATURATED = 4
#: With the sparse prior, values this many σ below zero are still taken as noise on a dark
#: background.
DARK_SIGMAS = 6.0
#: So many negative pixels, and so many more in a million, are defects and no sign of signed data.
STRAY_NEGATIVES, STRAY_NEGATIVES_A_MILLION = 3, 10
#: Channels whose detail correlates this well are colours of one picture.
MIN_CORRELATION = 0.6
#: Data is not trusted to better than this share of its contrast.
MAX_ACCURACY = 1e-3
#: The background is the level that this share of the patches' darker parts lie below.
BACKGROUND_SHARE = 0.3
#: Up to this many times the typical contrast counts as spread over the image.
EVEN = 3.0
#: From this skew on, the detail is points and lines, which have more fine detail than edges.
POINT_SKEW = 0.4
#: Sigma² exceeds the variance of a typical pixel by no more than this many times that.
MAX_GROWTH = 3.0


@dataclass(frozen=True)
class Channel:
    """One channel of the image. All figures are in the units of its pixels."""

    kernel: Kernel
    noise: NoiseModel
    #: The RMS difference between neighbouring pixels of the sharp image.
    contrast: float
    #: The same in a typical patch, which a few bright objects do not raise.
    typical_contrast: float
    #: As much of the contrast as is spread over the image.
    even_contrast: float
    #: And in the darker patches.
    dark_contrast: float
    #: From 1 if all the detail is bright, as stars are, through 0 for edges, to −1 if all is dark.
    skew: float
    #: The level of the darker parts, and the darkest that a patch has.
    background: float
    darkest: float
    #: The brightest pixel.
    high: float
    nonnegative: bool
    #: The size of the detail that is too fine to have come through the PSF, over the contrast.
    too_sharp: float = 0.0
    #: How the PSF must be turned or mirrored to explain the image much better, if at all.
    better_turn: str = ""


@dataclass(frozen=True)
class Survey:
    """All the channels of an image."""

    channels: tuple[Channel, ...]
    #: Whether they are three colours that share their edges.
    color: bool

    def within(self, box: sampling.Box) -> Survey:
        """Return the survey for the part `box` of the image, which has its own part of a field."""
        return replace(
            self, channels=tuple(replace(c, kernel=c.kernel.within(box)) for c in self.channels)
        )


class Raster(NamedTuple):
    """How a frame's pixels are held."""

    shape: tuple[int, ...]
    #: What they were rounded to, or 0; and the precision of the work.
    step: float
    eps: float
    #: As in `NoiseModel`.
    rough_white: float = math.inf


def conclude(
    pieces: Iterable[Sequence[Sample]],
    kernels: Sequence[Kernel],
    raster: Raster,
    options: Options,
) -> Survey:
    """Sum up `pieces` of a frame, each a sample for every channel."""
    by_channel = list(zip(*pieces, strict=True))
    numbered = (
        {n: p for part in samples for n, p in part.patches.items()} for samples in by_channel
    )
    tables = [np.array([found[n] for n in sorted(found)]) for found in numbered]
    channels = tuple(
        _channel(*parts, raster, options) for parts in zip(by_channel, tables, kernels, strict=True)
    )
    color = len(channels) == 3 and all(
        table[:, sampling.SHARED].sum() > MIN_CORRELATION * table[:, sampling.VARIANCE].sum()
        for table in tables[1:]
    )
    return Survey(channels, color)


def bands_for(kernel: Kernel, shape: tuple[int, ...]) -> Bands:
    """Return the bands of the patches of a frame of `shape`."""
    patch = sampling.patch_shape(shape)
    if patch not in kernel.memo:
        kernel.memo[patch] = Bands.of(kernel.values, patch)
    bands: Bands = kernel.memo[patch]
    return bands


def _channel(
    samples: Sequence[Sample],
    table: np.ndarray,
    kernel: Kernel,
    raster: Raster,
    options: Options,
) -> Channel:
    shape, step, eps, rough_white = raster
    low, high = min(s.low for s in samples), max(s.high for s in samples)
    if low > high:  # Every pixel is left out.
        low = high = 0.0
    at_high = sum(s.at_high for s in samples if s.high == high)
    saturation = high if at_high >= MIN_SATURATED and low < high else math.inf
    saturation = saturation if options.saturation is None else float(options.saturation)

    bands, known = bands_for(kernel, shape), table[:, sampling.KNOWN]
    table = table[known >= min(0.5, known.max())]
    clean = _showing_noise(table)
    typical, level = (float(f(table[:, sampling.LEVEL])) for f in (np.median, np.mean))
    found = noise_fit.measure(
        table[clean, sampling.POWER :], table[clean, sampling.LEVEL], typical, bands
    )
    measured = math.sqrt(max(found.variance, step**2 / 12))
    noise = measured if options.noise is None else options.noise
    gain = options.gain
    if gain is None:
        gain = found.gain * (noise / measured) ** 2 if found.gain else 0.0

    sound = np.ones(len(table), bool)
    sound[clean] = found.explained | (found.explained.mean() < 0.5)
    table = table[sound]
    variances = np.maximum(measured**2 + found.gain * (table[:, sampling.LEVEL] - typical), 0)
    activity = table[:, sampling.ACTIVITY] - variances * bands.contrast.sum()
    # Sigma is that of the mean level, unless a few bright sources have raised that.
    level = min(level, typical + MAX_GROWTH * noise**2 / gain) if gain and noise else level
    sigma = math.sqrt(noise**2 + gain * max(level - typical, 0))
    contrast = math.sqrt(max(activity.mean(), (sigma / 4) ** 2))
    usual = math.sqrt(max(np.median(activity), 0))
    if options.noise is None:
        # Noise that the PSF's inverse does not amplify is left as it is.
        sigma *= max(1 - bands.flat[-1], 0)
    even = min(contrast, EVEN * usual)
    rounding = 16 * eps * (max(abs(level), contrast) or max(abs(low), abs(high)) or 1.0)
    sigma = max(sigma, MAX_ACCURACY * usual, rounding)

    background = float(np.quantile(table[:, sampling.BACKGROUND], BACKGROUND_SHARE))
    darker = table[:, sampling.BACKGROUND] <= background
    evidence = np.maximum(activity, 0)
    skew = float(evidence @ table[:, sampling.SKEW] / (evidence.sum() or 1.0))
    too_sharp = math.sqrt(found.too_sharp) / max(contrast, sigma) * (abs(skew) < POINT_SKEW)

    nonnegative = options.nonnegative
    if nonnegative is None:
        stray = STRAY_NEGATIVES + STRAY_NEGATIVES_A_MILLION * math.prod(shape) / 1e6
        few = sum(s.negatives for s in samples) <= stray and table[:, sampling.DARKEST].min() >= 0
        nonnegative = bool(few) or (options.prior == "sparse" and low >= -DARK_SIGMAS * sigma)
    model = NoiseModel(noise, measured, sigma, gain, max(level, typical), saturation)
    model = replace(model, coloring=found.coloring, rough_white=rough_white)
    return Channel(
        kernel=kernel,
        noise=model,
        contrast=max(contrast, sigma / 4),
        typical_contrast=min(usual, contrast),
        even_contrast=even,
        dark_contrast=math.sqrt(max(np.quantile(activity[darker], 0.25), 0)),
        skew=skew,
        background=background,
        darkest=float(np.quantile(table[:, sampling.DARKEST], 0.02)),
        high=high,
        nonnegative=nonnegative,
        too_sharp=too_sharp,
    )


def _showing_noise(table: np.ndarray) -> np.ndarray:
    """Say which patches show the noise best: none with holes, or with parts clipped or blank."""
    whole, free = table[:, sampling.KNOWN] == 1, table[:, sampling.CLIPPED]
    for wanted in (whole & (free < 0.03), free < 0.03, free < 0.3, free < 1):
        if wanted.sum() >= max(1, 0.1 * len(table)):
            return np.asarray(wanted)
    return np.ones(len(table), bool)
