"""ε₂, the error of the PSF, from one quick restoration of an excerpt of the image.

A fit hides most of a wrong PSF's error in the scene, as ringing. It cannot do so at the frequencies
that the PSF removes. With an exact PSF the residual there is no larger than elsewhere, however
clean the data; what it has beyond that is the PSF's error, or as far as it is small, noise that
has been smoothed. The less of an error would show there, the more of one is assumed.

An error far above the trial's own noise is mostly hidden even there. But the image itself then
shows it, as more power at those frequencies than the PSF could have passed.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array, flat
from ...backend.compiler.fusion import fused
from ...backend.fft import to_spectrum
from ...backend.vectors import inner, multiply, scale, squared_magnitudes
from ...psfs.kernel import BODY, Kernel
from ..options import Options
from . import turns
from .patch_spectra import MIN_PASSED, NOTHING, laplacian, power_on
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
#: Print and other regular patterns may have this many times the power at some frequencies.
REGULAR = 3
#: The image's own spectrum may raise an error that the trial shows by up to this factor. Alone, it
#: would take a regular pattern for one.
MOST_HIDDEN = 6
#: Noise that has been smoothed may have this many times the variance there that it was fitted with.
SMOOTHED = 15
#: The error that is assumed where all of one would show; and one that calls for a warning.
ASSUMED, WRONG = 2e-4, 0.055


class Trial(NamedTuple):
    """A quick restoration of an excerpt, on its device."""

    #: The image, with its holes and defects filled and its sources taken off.
    image: Array
    #: That less the blurred scene, over its expected size; and how far each pixel counts.
    residual: Array
    known: Array | float
    #: The contrast that it took the image to have.
    contrast: float


#: Fits a scene to each of some planes.
Fit = Callable[[Sequence[tuple[Plane, Channel]]], list[Trial]]


class Excerpt(NamedTuple):
    """The part `box` of each channel of a frame, and the survey of that frame."""

    planes: Sequence[Plane]
    box: Box
    found: Survey


class _Finding(NamedTuple):
    """The error that is assumed, and the channel with what its trial has shown."""

    assumed: float
    seen: Channel


def middle(shape: tuple[int, ...], kernels: Sequence[Kernel]) -> Box:
    """Return the middle of a frame of `shape`, large enough to hold the PSF a few times."""
    side = SIDES[max(sum(n > 1 for n in shape), 1)]
    widths = np.max([kernel.widths(BODY) for kernel in kernels], axis=0).tolist()
    sides = (min(max(side, 4 * width), 2 * side) for width in widths)
    return tuple(
        slice(0, n) if 3 * n <= 4 * s else slice((n - s) // 2, (n + s) // 2)
        for n, s in zip(shape, sides, strict=True)
    )


def allowed_for(parts: Sequence[Excerpt], fit: Fit, options: Options) -> list[Survey]:
    """Return the survey of each of `parts`, with the PSF's error in each channel's noise model."""
    tried = {
        (n, i): (part.planes[i], part.found.within(part.box).channels[i])
        for n, part in enumerate(parts)
        for i in set(_witnesses(part.found))
    }
    findings = {key: _Finding(ASSUMED / LEAST_SHOWN, pair[1]) for key, pair in tried.items()}
    tried = {key: pair for key, pair in tried.items() if _can_show(*pair)}
    trials = fit([(plane, _milder(plane, channel)) for plane, channel in tried.values()])
    findings |= {
        key: _judged(trial, tried[key][1]) for key, trial in zip(tried, trials, strict=True)
    }
    return [
        _with_errors(part.found, [findings[n, i] for i in _witnesses(part.found)], options)
        for n, part in enumerate(parts)
    ]


def _witnesses(found: Survey) -> Sequence[int]:
    """Return for each channel the one that is tried. Colours with one PSF share that of green."""
    alike = found.color and all(c.kernel is found.channels[1].kernel for c in found.channels)
    return [1] * 3 if alike else range(len(found.channels))


def _with_errors(found: Survey, findings: Sequence[_Finding], options: Options) -> Survey:
    channels = list(found.channels)
    for i, (channel, (assumed, seen)) in enumerate(zip(channels, findings, strict=True)):
        # A small misfit is smoothed noise, as far as the trial was exact enough to show noise.
        noise = (seen.noise.measured / seen.contrast) ** 2
        of_noise = min(seen.misfit**2, SMOOTHED * noise) * min(noise / ACCURACY**2, 1) ** 2
        shown = math.sqrt(seen.misfit**2 - of_noise)
        # The larger an error, the more of it the fit has hidden.
        shown *= 1 + min(shown / HALF_HIDDEN, 1.25) ** 3
        # A PSF that was found states its own error. The rest of its misfit is the blur's variation.
        shown = min(shown, 2 * WRONG) if channel.kernel.error else shown
        error = max(math.hypot(shown, assumed), channel.kernel.error)
        # Smoothed noise is stronger still at the lower frequencies.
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


@functools.lru_cache(1)
def _bands(shape: tuple[int, ...]) -> list[np.ndarray]:
    """Return where the bands lie in a half spectrum, without the columns beyond them."""
    terms = laplacian(shape)
    frequency = np.sqrt(sum(terms))[..., : np.count_nonzero(terms[-1] < EDGES[-1] ** 2)]
    return [(frequency > low) & (frequency < high) for low, high in itertools.pairwise(EDGES)]


def _can_show(plane: Plane, channel: Channel) -> bool:
    """Say whether a trial can show an error. On a small plane, the margins explain anything."""
    shape, widths = tuple(plane.image.shape), channel.kernel.widths(BODY)
    is_small = any(1 < n < 3 * width for n, width in zip(shape, widths, strict=True))
    return not is_small and _bands(shape)[0].sum() >= 1 / MIN_PASSED and max(widths) > 0


def _milder(plane: Plane, channel: Channel) -> Channel:
    """Return the channel as the trial takes it: with its noise as measured, and no less exact."""
    image, noise = plane.image, channel.noise.as_measured(channel.level)
    # The survey's patches may have missed a lone bright source.
    steps = _squared_steps(image[..., 1:], image[..., :-1], 1 / channel.contrast)
    contrast = channel.contrast * max(1, float(arrays.namespace(image).mean(steps)))
    allowance = max((ACCURACY * contrast) ** 2 - noise.measured**2, 0)
    return replace(channel, contrast=contrast, noise=replace(noise, base=noise.base + allowance))


@fused
def _squared_steps(m: Any, after: Array, before: Array, scale: float) -> Array:
    size = abs(after - before) * scale
    return m.where(size < math.inf, m.abs2(m.minimum(size, 1e15)), 0.0)


def _judged(trial: Trial, channel: Channel) -> _Finding:
    """Return what the `trial` of `channel` shows."""
    kernel, noise = channel.kernel, channel.noise.as_measured(channel.level)
    xp, shape = arrays.namespace(trial.image), tuple(trial.image.shape)
    sines = np.ix_(*(np.sin(np.pi * (np.arange(n) + 0.5) / n) for n in shape))
    window = math.prod(arrays.to_like(sine, trial.image) for sine in sines)
    known, squares = multiply(window, trial.known), multiply(window, window)
    centred = (trial.image - channel.level) / channel.contrast
    spectra = to_spectrum(arrays.stacked([trial.residual, centred]) * known, shape)
    bands = _bands(shape)
    powers, total, lost, noisy, whole = arrays.fetch(
        squared_magnitudes(spectra)[..., : bands[0].shape[-1]],
        inner(flat(known), flat(known)),
        inner(flat(centred * centred), flat(squares - known * known)),
        inner(flat(noise.variance(trial.image, channel.contrast)), flat(squares)),
        xp.sum(squares),
    )
    (power, of_image), passed = powers / (total or 1.0), power_on(kernel.values, shape)
    passed = passed[..., : power.shape[-1]]
    variance = max(noise.measured, ACCURACY * trial.contrast) ** 2
    misfit = shown = 0.0
    for band in bands:
        empty = _emptiest(band, passed)
        share = float(np.average((HALF_SHOWN / (passed + HALF_SHOWN)) ** 2, weights=empty))
        # An exact PSF leaves up to half the trial's variance there, and the noise its own. The mean
        # of a few powers has a long tail, which the last term allows for.
        excess = (_typical_power(power, empty) - 0.5) * variance
        excess -= noise.measured**2 * (0.5 + 4 / math.sqrt(empty.sum()) + 12 / empty.sum())
        misfit = max(misfit, math.sqrt(max(excess, 0) / max(share, LEAST_SHOWN)) / channel.contrast)
        shown += max(share, LEAST_SHOWN) / len(bands)
    # Holes and clipped areas spread their power over all frequencies, as noise does.
    white = (noise.measured / channel.contrast) ** 2 + lost / whole
    surplus = math.sqrt(max(_unpassed(of_image, passed, bands[-1]) - white, 0))
    misfit = min(max(surplus, misfit), MOST_HIDDEN * misfit)

    spread = math.sqrt(noisy / whole)
    weights = scale(1 / channel.contrast, known)
    turn = "" if kernel.error else turns.better(trial.image, weights, kernel, spread)
    return _Finding(ASSUMED / shown, replace(channel, misfit=misfit, better_turn=turn))


def _emptiest(band: np.ndarray, passed: np.ndarray) -> np.ndarray:
    """Return weights for the frequencies of `band` at which the PSF passes least."""
    least = max(float(np.quantile(passed[band], MIN_PASSED)), EMPTY)
    return np.asarray(band / (1 + (passed / least) ** 4))


def _unpassed(power: np.ndarray, passed: np.ndarray, band: np.ndarray) -> float:
    """Return what an image has at those of a narrow `band`, beyond the blurred scene's `power`."""
    empty, scene = _emptiest(band, passed), power[band].sum() / (passed[band].sum() + NOTHING)
    return _typical_power(power, empty) - float(REGULAR * scene * np.average(passed, weights=empty))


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
        "the image's contrast, where a good one leaves 3% or less; check its size and direction. "
        "Noise that has been smoothed, as by resampling, can leave such a misfit too"
    )
