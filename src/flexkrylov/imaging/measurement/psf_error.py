"""ε₂, the error of the PSF, from one quick restoration of an excerpt of the image.

A fit hides most of a wrong PSF's error in the scene, as ringing. It cannot do so at the frequencies
that the PSF removes. With an exact PSF the residual there is no larger than elsewhere, however
clean the data; what it has beyond that is the PSF's error, or as far as it is small, noise that
has been smoothed. The less of an error would show there, the more of one is assumed.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...psfs.kernel import BODY, Kernel
from ..options import Options
from . import turns
from .patch_spectra import MIN_PASSED, laplacian, power_on
from .sampling import Box, Plane
from .survey import Channel, Survey

#: The side of the excerpt, by the number of axes. An image up to a third larger is taken whole.
SIDES = {1: 4096, 2: 176, 3: 48}
#: The trial takes the noise as at least this share of the contrast: less than a good PSF misses.
ACCURACY = 0.007
#: The two bands that are looked at, in radians a pixel. Ringing shows in the first, and a narrow
#: PSF empties only the second.
EDGES = (0.19, 1.2, 1.7)
#: A frequency at which the PSF passes less than this of the power is as empty as any.
EMPTY = 1e-4
#: The fit hides an error even there: half of its size, where the PSF passes this power. And at
#: least the second share of its power is taken to show.
HALF_SHOWN, LEAST_SHOWN = 4e-3, 0.1
#: Of an error that shows this large, as much again is hidden.
HALF_HIDDEN = 0.09
#: Noise that has been smoothed may have this many times the variance there that it was fitted with.
SMOOTHED = 15
#: The error that is assumed where all of one would show; and one that calls for a warning.
ASSUMED, WRONG = 2e-4, 0.055


class Trial(NamedTuple):
    """A quick restoration of an excerpt, on the host."""

    #: The image, with its holes and defects filled and its sources taken off.
    image: np.ndarray
    #: That less the blurred scene, over its expected size; and how far each pixel counts.
    residual: np.ndarray
    known: np.ndarray


class Excerpt(NamedTuple):
    """The part `box` of each channel of a frame, and the function that fits a scene to one."""

    planes: list[Plane]
    box: Box
    fit: Callable[[Plane, Channel], Trial]


def middle(shape: tuple[int, ...], kernels: Sequence[Kernel]) -> Box:
    """Return the middle of a frame of `shape`, large enough to hold the PSF a few times."""
    side = SIDES[max(sum(n > 1 for n in shape), 1)]
    widths = np.max([kernel.widths(BODY) for kernel in kernels], axis=0).tolist()
    sides = (min(max(side, 4 * width), 2 * side) for width in widths)
    return tuple(
        slice(0, n) if 3 * n <= 4 * s else slice((n - s) // 2, (n + s) // 2)
        for n, s in zip(shape, sides, strict=True)
    )


def allowed_for(found: Survey, part: Excerpt, options: Options) -> Survey:
    """Return the survey with the PSF's error in each channel's noise model."""
    channels, local = list(found.channels), found.within(part.box).channels
    # Colours with one PSF have the same error, which green shows best.
    alike = found.color and all(c.kernel is channels[1].kernel for c in channels)
    tried = [1] * 3 if alike else range(len(channels))
    outcomes = {i: _tried(part.planes[i], local[i], part) for i in set(tried)}
    for i, channel in enumerate(channels):
        assumed, seen = outcomes[tried[i]]
        # A small misfit is smoothed noise, as far as the trial was exact enough to show noise.
        noise = (seen.noise.measured / seen.contrast) ** 2
        of_noise = min(seen.misfit**2, SMOOTHED * noise) * min(noise / ACCURACY**2, 1) ** 2
        shown = math.sqrt(seen.misfit**2 - of_noise)
        # The larger an error, the more of it the fit has hidden.
        shown *= 1 + min(shown / HALF_HIDDEN, 1.25) ** 3
        # A PSF that was found states its own error. The rest of its misfit is the blur's variation.
        shown = min(shown, 2 * WRONG) if channel.kernel.error else shown
        error = max(math.hypot(shown, assumed), channel.kernel.error)
        # Smoothed noise is stronger still at the lower frequencies, as in `noise_fit`.
        unseen = 2 * of_noise * channel.contrast**2
        if options.psf_error is not None:
            error, unseen = options.psf_error, 0.0
        channels[i] = replace(
            channel,
            noise=replace(channel.noise, psf_error=error, unseen=unseen),
            misfit=seen.misfit,
            better_turn=seen.better_turn,
        )
    return replace(found, channels=tuple(channels))


def _tried(plane: Plane, channel: Channel, part: Excerpt) -> tuple[float, Channel]:
    """Return the error that is assumed, and `channel` with what the trial has shown."""
    image, kernel, noise = plane.image, channel.kernel, channel.noise.as_measured(channel.level)
    shape = image.shape
    frequency, widths = np.sqrt(sum(laplacian(shape))), kernel.widths(BODY)
    bands = [(frequency > low) & (frequency < high) for low, high in itertools.pairwise(EDGES)]
    # Unless each side holds the PSF a few times, the margins could explain anything.
    is_small = any(1 < n < 3 * width for n, width in zip(shape, widths, strict=True))
    if is_small or bands[0].sum() < 1 / MIN_PASSED or not max(widths):
        return ASSUMED / LEAST_SHOWN, channel
    # The survey's patches may have missed a lone bright source.
    steps = np.nan_to_num(np.diff(image), posinf=0, neginf=0) / channel.contrast
    contrast = channel.contrast * max(1, float(np.mean(np.square(steps, dtype=float))))
    allowance = max((ACCURACY * contrast) ** 2 - noise.measured**2, 0)
    mild = replace(noise, base=noise.base + allowance)
    trial = part.fit(plane, replace(channel, contrast=contrast, noise=mild))

    sines = (np.sin(np.pi * (np.arange(n) + 0.5) / n) for n in shape)
    window = functools.reduce(np.multiply.outer, sines)
    known = window * trial.known
    power = abs(np.fft.rfftn(trial.residual * known)) ** 2 / (np.sum(known**2) or 1.0)
    passed, variance = power_on(kernel.values, shape), noise.measured**2 + allowance
    misfit = shown = 0.0
    for band in bands:
        empty = band / (1 + (passed / max(np.quantile(passed[band], MIN_PASSED), EMPTY)) ** 4)
        share = float(np.average((HALF_SHOWN / (passed + HALF_SHOWN)) ** 2, weights=empty))
        # An exact PSF leaves up to half the trial's variance there, and the noise its own. The mean
        # of a few powers has a long tail, which the last term allows for.
        excess = (_typical_power(power, empty) - 0.5) * variance
        excess -= noise.measured**2 * (0.5 + 4 / math.sqrt(empty.sum()) + 12 / empty.sum())
        misfit = max(misfit, math.sqrt(max(excess, 0) / max(share, LEAST_SHOWN)) / channel.contrast)
        shown += max(share, LEAST_SHOWN) / len(bands)

    slopes = np.array(
        [
            np.diff(trial.image, axis=a, append=np.take(trial.image, [-1], a))
            for a in range(image.ndim)
        ]
    )
    slopes = slopes * (window / channel.contrast)
    spread = math.sqrt(np.average(noise.variance(trial.image, channel.contrast), weights=window**2))
    turn = "" if kernel.error else turns.better(slopes, kernel, spread)
    return ASSUMED / shown, replace(channel, misfit=misfit, better_turn=turn)


def _typical_power(power: np.ndarray, weights: np.ndarray) -> float:
    """Return the mean of `power`, but for the few frequencies that a regular pattern fills."""
    return float(np.average(np.sqrt(power), weights=weights) / math.gamma(1.5)) ** 2


def advice(channels: Sequence[Channel]) -> str:
    """Return what the user should do about the PSF, if anything."""
    if turn := next((channel.better_turn for channel in channels if channel.better_turn), ""):
        return f"the PSF seems to be turned or mirrored: it explains the image better if you {turn}"
    worst = max(channels, key=lambda channel: channel.misfit)
    if worst.misfit < WRONG or worst.misfit * worst.contrast < 3 * worst.noise.measured:
        return ""
    if worst.kernel.error:
        return (
            f"the PSF that was found leaves a misfit of {worst.misfit:.0%} of the image's "
            "contrast, so the blur may vary; if the result has ghosts, crop to the part that "
            "matters"
        )
    return (
        f"the PSF may not be this image's: it leaves a misfit of {worst.misfit:.0%} of "
        "the image's contrast, where a good one leaves 3% or less; check its size and direction"
    )
