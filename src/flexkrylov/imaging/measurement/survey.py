"""What is measured once for a whole image, so that all its tiles are treated alike."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...psfs.preparation import Kernel
from ..options import Options
from . import gain, patch_spectra, scene_kinds
from .sampling import Sample, usable

#: This many pixels at the very same highest value are a saturated highlight, not chance.
MIN_SATURATED = 4
#: With the sparse prior, values this many σ below zero are still taken as noise on a dark ground.
DARK_SIGMAS = 6.0


@dataclass(frozen=True)
class Channel:
    """One channel of the image. All figures are in the units of its pixels."""

    kernel: Kernel
    #: The standard deviation of a pixel at `level`, as given or as found.
    noise: float
    #: The same as found, even if it was given.
    measured_noise: float
    #: What the fit takes as noise: `noise`, or the error due to an inexact PSF if that is larger.
    sigma: float
    contrast: float
    #: The darkest, the median and the brightest pixel.
    low: float
    level: float
    high: float
    #: At a value v the variance is sigma² (1 + growth (v − level)).
    growth: float
    saturation: float
    nonnegative: bool
    #: Whether the image has detail that the PSF would have removed.
    suspect: bool
    #: Whether its detail is that of bright points, with next to no dark ones or edges.
    points: bool


@dataclass(frozen=True)
class Survey:
    """All the channels of an image."""

    channels: tuple[Channel, ...]
    #: Whether they are three colours that share their edges.
    color: bool


def conclude(
    pieces: Iterable[Sequence[Sample]],
    kernels: Sequence[Kernel],
    options: Options,
    step: float,
    eps: float,
) -> Survey:
    """Sum up `pieces`, each a sample for every channel.

    `step` is what the pixels were rounded to, or 0, and `eps` the precision of the work.
    """
    by_channel = list(zip(*pieces, strict=True))
    numbered = (
        {n: p for part in samples for n, p in part.patches.items()} for samples in by_channel
    )
    patches = [np.array([found[n] for n in sorted(found)]) for found in numbered]
    channels = tuple(
        _channel(*parts, options, step, eps)
        for parts in zip(by_channel, patches, kernels, strict=True)
    )
    return Survey(channels, len(channels) == 3 and scene_kinds.share_edges(patches))


def _channel(
    samples: Sequence[Sample],
    patches: np.ndarray,
    kernel: Kernel,
    options: Options,
    step: float,
    eps: float,
) -> Channel:
    low, high = min(s.low for s in samples), max(s.high for s in samples)
    if low > high:  # Every pixel is left out.
        low = high = 0.0
    at_high = sum(s.at_high for s in samples if s.high == high)
    saturation = high if at_high >= MIN_SATURATED and low < high else math.inf
    saturation = saturation if options.saturation is None else float(options.saturation)
    unit = high - low or abs(high) or 1.0
    patches = usable((patches - low) / unit, (saturation - low) / unit)
    found, level = patch_spectra.measure(patches, kernel.values), float(np.median(patches))
    # Points have a flat spectrum, which the model of a photograph would take for noise.
    points = scene_kinds.is_points(patches)
    if points:
        found = replace(found, noise=min(found.noise, found.finest_noise))
    if scene_kinds.is_drawn(patches):
        found = replace(found, noise=0.0)
    measured = max(found.noise * unit, step / math.sqrt(12))
    noise = measured if options.noise is None else options.noise
    rounding = 16 * eps * (max(abs(low), abs(high)) or 1.0)
    sigma = max(
        noise,
        options.psf_error * found.removed * found.typical_contrast * unit,
        1e-5 * (high - low),
        rounding,
    )
    if options.gain is None:
        growth = gain.relative_gain(patches, level) / unit * (noise / sigma) ** 2
    else:
        growth = options.gain / sigma / sigma
    nonnegative = options.nonnegative
    if nonnegative is None:
        nonnegative = low >= (-DARK_SIGMAS * sigma if options.prior == "sparse" else 0)
    suspect = found.noise > 2 * found.finest_noise and found.noise > 0.05 * found.typical_contrast
    contrast = max(found.contrast * unit, sigma / 4)
    return Channel(
        kernel=kernel,
        noise=noise,
        measured_noise=measured,
        sigma=sigma,
        contrast=contrast,
        level=low + level * unit,
        growth=growth,
        saturation=saturation,
        low=low,
        high=high,
        nonnegative=nonnegative,
        suspect=suspect,
        points=points,
    )
