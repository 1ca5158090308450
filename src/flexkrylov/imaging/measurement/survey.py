"""What is measured once for a whole image, so that all its tiles are treated alike."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...backend.compiler.stencils import rank
from ...psfs.kernel import Kernel
from ..options import Options
from . import noise_fit, sampling, smoothness
from .noise_model import NoiseModel, relative_variance
from .patch_spectra import Bands
from .quantiles import quantile
from .sampling import Sample

#: With the sparse prior, values this many σ below zero are still noise on a dark background.
DARK_SIGMAS = 6
#: So many negative pixels, and this share of all, are defects and no sign of signed data.
STRAY_NEGATIVES, STRAY_SHARE = 3, 1e-5
#: Channels whose detail correlates this well are colours of one picture.
MIN_CORRELATION = 0.6
#: The background is the level that this share of the patches' darker parts lie below. The darkest
#: level has the second share below it.
BACKGROUND_SHARE, DARKEST_SHARE = 0.3, 0.02
#: Noise takes the darkest blocks up to this many σ below an empty background.
LOWERED = 1.0
#: No flat field is better than this.
LEAST_FLAT_ERROR = 1e-4
#: A patch counts half for the noise if this share of it is left out, clipped or blank.
SPOILT = 0.03


@dataclass(frozen=True)
class Channel:
    """One channel of the image. All figures are in the units of its pixels."""

    kernel: Kernel
    #: That of the whole image's kernel, which a tile's part of a field need not have.
    fwhm: tuple[float, ...]
    #: The share of a point's light that falls within the frame, in the mean over its points.
    share_seen: float
    noise: NoiseModel
    #: The RMS difference between neighbouring pixels of the sharp image.
    contrast: float
    #: The same in a typical patch, which a few bright objects do not raise; and in a dark one.
    typical_contrast: float
    dark_contrast: float
    #: From 1 if all the detail is bright, as stars are, through 0 for edges, to −1 if all is dark.
    skew: float
    #: How far the detail is points or lines, from 0 to 1. In a volume, a body does not count.
    points: float
    #: The level of a typical pixel, and that of the darker parts.
    level: float
    background: float
    #: The lowest and the highest value.
    low: float
    high: float
    nonnegative: bool
    #: The σ, in pixels, of a Gaussian that the scene itself is under.
    smoothness: float
    #: What the PSF was seen to leave unexplained, as a share of the contrast.
    misfit: float = 0.0
    #: How the PSF must be turned or mirrored to explain the image much better, if at all.
    better_turn: str = ""

    @property
    def offset(self) -> float:
        """The level of no light. Noise takes the darkest blocks up to about σ below it."""
        return min(self.background, self.noise.dark + math.sqrt(self.noise.base))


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
    #: The lowest value at which a lossy codec may have left a clipped pixel.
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
    if color:  # Colours of different smoothness would give fringes.
        least = min(channel.smoothness for channel in channels)
        channels = tuple(replace(channel, smoothness=least) for channel in channels)
    return Survey(channels, color)


def bands_for(kernel: Kernel, shape: tuple[int, ...]) -> Bands:
    """Return the bands of the patches of a frame of `shape`."""
    patch = sampling.patch_shape(shape)
    if patch not in kernel.memo:
        kernel.memo[patch] = Bands.of(kernel.values, patch)
    bands: Bands = kernel.memo[patch]
    return bands


def _channel(
    samples: Sequence[Sample], table: np.ndarray, kernel: Kernel, raster: Raster, options: Options
) -> Channel:
    low, high = min(s.low for s in samples), max(s.high for s in samples)
    if low > high:  # Every pixel is left out.
        low = high = 0.0
    bands, known = bands_for(kernel, raster.shape), table[:, sampling.KNOWN] ** 2 + 1e-30
    level = quantile(table[:, sampling.LEVEL], 0.5, known)
    background = quantile(table[:, sampling.BACKGROUND], BACKGROUND_SHARE, known)
    dark = quantile(table[:, sampling.DARKEST], DARKEST_SHARE, known)

    power, in_rings = np.hsplit(table[:, sampling.POWER :], [len(bands.members)])
    unlit = dark + LOWERED * math.sqrt(quantile(power[:, -1], BACKGROUND_SHARE, known))
    unlit = min(unlit, quantile(table[:, sampling.LEVEL], noise_fit.QUIET, known))

    light = np.maximum(table[:, sampling.LEVEL] - unlit, 0)
    square = light**2 + table[:, sampling.VARIANCE]
    spoilt = 1 - table[:, sampling.KNOWN] + table[:, sampling.CLIPPED]
    showing = 1 / (1 + (spoilt / SPOILT) ** 4)
    errors = table[:, sampling.STATED]
    stated = quantile(errors, 0.5, known * (errors > 0) + 1e-30)
    relative = relative_variance(errors, stated) if stated else np.ones_like(errors)
    power = power / relative[:, None]
    patches = noise_fit.Patches(power, light, square, showing / showing.max())
    fit = noise_fit.measure(patches, bands)

    variances = relative * (fit.base + fit.gain * light + fit.flat_error**2 * square)
    activity = table[:, sampling.ACTIVITY] - variances * bands.contrast.sum()
    weights = known * (fit.explained + 1e-9)
    evidence = weights * np.maximum(activity, 0)
    darker = weights * (table[:, sampling.BACKGROUND] <= background + 1e-6 * (high - low))

    rounding = max(raster.eps * (max(abs(level), high - low) or 1.0) * 16, 1e-150)
    options = replace(options, noise=stated) if options.noise_is_mapped else options
    least = math.hypot(raster.step / math.sqrt(12), rounding)
    found = NoiseModel(0.0, 0.0, dark, unlit, max(fit.base, least**2), fit.gain, fit.flat_error)
    noise = _as_given(found, level, options)
    white = _white(samples, low) if options.saturation is None else float(options.saturation)
    ripple = white - raster.rough_white if raster.rough_white < white < math.inf else 0.0
    noise = replace(noise, white=white, soft=max(ripple, noise.measured, rounding))
    noise = replace(noise, base=max(noise.base, rounding**2), stated=stated)

    nonnegative = options.nonnegative
    if nonnegative is None:
        stray = STRAY_NEGATIVES + STRAY_SHARE * math.prod(raster.shape)
        few = sum(s.negatives for s in samples) <= stray and (low >= 0 or dark >= 0)
        nonnegative = few or (options.prior == "sparse" and low >= -DARK_SIGMAS * noise.nominal)
    contrast = math.sqrt(max(np.average(activity, weights=weights), (noise.measured / 4) ** 2))
    skew = float(evidence @ table[:, sampling.SKEW] / (evidence.sum() or 1.0))
    in_rings = weights @ in_rings / (weights @ variances + weights.sum() * rounding**2)
    # A signal's absorption lines are like its bright ones. An image's dark specks have sharp rims.
    points = abs(skew) if rank(raster.shape) == 1 else max(skew, 0)
    spectrum = in_rings, weights.sum() / noise_fit.OVERLAP, bands.rings
    if rank(raster.shape) == 3:  # Most of a volume is empty, so a body is as skewed as a point.
        points *= smoothness.flatness(*spectrum, points)
    smooth = smoothness.measure(*spectrum, points)
    # What has been left out of a patch may be its sharpest part.
    whole = 1 / (1 + ((1 - table[:, sampling.KNOWN]) / SPOILT) ** 4)
    smooth *= float(np.average(whole, weights=evidence + 1e-9 * weights * contrast**2 + 1e-300))
    return Channel(
        kernel=kernel,
        fwhm=kernel.fwhm,
        share_seen=kernel.mean_share_within(raster.shape),
        noise=noise,
        contrast=contrast,
        typical_contrast=min(math.sqrt(max(quantile(activity, 0.5, weights), 0)), contrast),
        dark_contrast=math.sqrt(
            max(quantile(activity, BACKGROUND_SHARE, darker + 1e-9 * weights), 0)
        ),
        skew=skew,
        points=points,
        level=level,
        background=background,
        low=low,
        high=high,
        nonnegative=bool(nonnegative),
        smoothness=smooth,
    )


def _as_given(found: NoiseModel, level: float, options: Options) -> NoiseModel:
    """Return the model that was `found`, scaled to the noise and the gain that were given."""
    measured = math.sqrt(found.variance(level))
    nominal = measured if options.noise is None else options.noise
    share = nominal / measured
    base, gain, flat_error = share**2 * found.base, share**2 * found.gain, share * found.flat_error
    if options.gain is not None:
        gain, flat_error = options.gain, 0.0
        base = max(nominal**2 - gain * max(level - found.unlit, 0), (nominal / 4) ** 2)
    flat_error = math.hypot(flat_error, LEAST_FLAT_ERROR)
    return NoiseModel(nominal, measured, found.dark, found.unlit, base, gain, flat_error)


def _white(samples: Sequence[Sample], low: float) -> float:
    """Return the top mode: the value that the most of the brightest lines have as their maximum."""
    values, counts = np.unique(np.concatenate([s.maxima for s in samples]), return_counts=True)
    # A plateau has fewer values above it than at it, and a single pixel is the maximum of a line
    # along each of up to three axes.
    is_plateau = (counts > 3) & (2 * counts > np.cumsum(counts[::-1])[::-1]) & (values > low)
    return float(values[is_plateau][-1]) if is_plateau.any() else math.inf
