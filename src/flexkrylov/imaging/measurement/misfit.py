"""How well the PSF explains the image, found by restoring an excerpt of it.

A fit hides most of a wrong PSF's error in the scene, as ringing. It cannot do so at the frequencies
that the PSF removes. With an exact PSF the residual there is no larger than elsewhere, however
clean the data; what it has beyond that is the misfit, which the fit then counts as noise.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...psfs.kernel import Kernel
from ...solvers.result import StopReason
from ..options import Options
from . import turns
from .patch_spectra import laplacian, power_on
from .sampling import Box
from .survey import Channel, Survey

#: The side of the excerpt, by the number of axes. An image up to a third larger is taken whole.
SIDES = {1: 4096, 2: 176, 3: 48}
#: Each of its sides must hold the PSF this many times, or its margins could explain anything.
MIN_WIDTHS = 3
#: The trial takes the noise as at least this share of the contrast: less than a good PSF misses.
ACCURACY = 0.007
#: The frequencies that are looked at, in radians a pixel: those at which ringing shows.
LOWEST, HIGHEST = 0.19, 1.2
#: Of these, the emptiest share, and all at which the PSF passes less than this of the power.
EMPTIEST, EMPTY = 0.02, 1e-4
#: There an exact PSF leaves up to this share of the trial's variance, and this of the noise's.
EXACT, EXACT_NOISE = 0.5, 0.9
#: The fit hides most of the misfit even there: it shows up to this share of its power, half as much
#: of its size where the PSF passes this power, and no less than the last share.
SHOWN, HALF_SHOWN, LEAST_SHOWN = 0.8, 4e-3, 0.1
#: A misfit of this share of the contrast, and this many times the noise, calls for a warning.
WRONG, WRONG_SIGMAS = 0.055, 3.0
#: A fit that trusts the data too far hides most of their error. So if the misfit is this many times
#: the trial's noise, the trial is repeated with the misfit as noise, or this share of the contrast.
RETRY, LEAST_PROBE = 1.0, 0.035
#: What that leaves beyond this share of its variance was hidden, up to this many times its noise.
LEFT_BY_RETRY, MAX_HIDDEN = 1.5, 3.0
#: An excerpt with this many times the survey's contrast holds a lone source.
LONE = 1.0
#: No more of a misfit than this is laid to the detail around a place. The rest is like noise.
MAX_LOCAL = 0.04
#: And no more of an estimated PSF's error than this is like noise.
MAX_EVEN = 0.08
#: A turned PSF is better if it lowers the edges, times a root of the residual, to this share.
BETTER = 0.95
#: Detail that is too sharp for the PSF counts as a misfit of this many times its size. It
#: may be the scene's own, such as a halftone, so no more than the second figure is counted.
SHARP, MAX_SHARP = 2.4, 0.035
#: Correlated noise may have this many times its measured power at the lowest frequencies.
REDDER = 2.0
#: A source has up to this many times the contrast of its blurred image.
SHARPENING = 8.0


def middle(shape: tuple[int, ...], kernels: Sequence[Kernel]) -> Box:
    """Return the middle of a frame of `shape`."""
    side = SIDES[max(sum(n > 1 for n in shape), 1)]
    widths = np.max([kernel.widths(0.1) for kernel in kernels], axis=0).tolist()
    sides = (min(max(side, (MIN_WIDTHS + 1) * width), 2 * side) for width in widths)
    return tuple(
        slice(0, n) if 3 * n <= 4 * s else slice((n - s) // 2, (n + s) // 2)
        for n, s in zip(shape, sides, strict=True)
    )


class TrialFit(NamedTuple):
    """A quick restoration of an excerpt, on the host."""

    scene: np.ndarray
    #: The image less the blurred scene, over its expected size; and where the image counts.
    residual: np.ndarray
    known: np.ndarray


class Excerpt(NamedTuple):
    """The part `box` of each channel of a frame, and the function that fits a scene to one."""

    images: list[np.ndarray]
    box: Box
    fit: Callable[[np.ndarray, Channel], TrialFit]


def allowed_for(found: Survey, part: Excerpt, options: Options) -> Survey:
    """Return the survey with the PSF's error in each channel's noise model."""
    channels = list(found.channels)
    # Colours with one PSF have the same share of misfit, which green shows best.
    alike = found.color and all(c.kernel is channels[1].kernel for c in channels)
    local = found.within(part.box).channels
    outcomes = {
        i: _tried(part.images[i], local[i], part, options)
        for i in ([1] if alike else range(len(channels)))
    }
    for i, channel in enumerate(channels):
        share, spread, turn = outcomes[1 if alike else i]
        share = max(share, min(SHARP * channel.too_sharp, MAX_SHARP))
        if options.psf_error is not None:
            error, uniform = options.psf_error, options.psf_error * channel.typical_contrast
        elif options.noise is not None:
            error = uniform = 0.0
        else:
            error = max(min(share, MAX_LOCAL), channel.kernel.error)
            uniform = max(share * spread, min(channel.kernel.error, MAX_EVEN) * min(spread, 1))
            uniform *= channel.even_contrast
        sigma = math.hypot(channel.noise.sigma, uniform)
        noise = replace(channel.noise, sigma=sigma, misfit=share, psf_error=error)
        channels[i] = replace(channel, noise=noise, better_turn=turn)
    return replace(found, channels=tuple(channels))


def _tried(
    image: np.ndarray, channel: Channel, part: Excerpt, options: Options
) -> tuple[float, float, str]:
    """Return the misfit as a share of the contrast, its spread, and a better turn of the PSF.

    The spread is the error of a typical pixel, over the misfit.
    """
    kernel = channel.kernel
    axes = zip(image.shape, kernel.widths(0.1), strict=True)
    if (
        image.size < 1000
        or any(1 < n < MIN_WIDTHS * width for n, width in axes)
        or not max(kernel.widths(0.1))
    ):
        return 0.0, 1.0, ""
    noise = max(channel.noise.measured, channel.noise.sigma if options.noise is None else 0.0)
    # The survey's patches may have missed a lone bright source.
    steps = np.nan_to_num(np.diff(image), posinf=0, neginf=0) / channel.contrast
    own = math.sqrt(np.mean(np.square(steps, dtype=float)))
    contrast = channel.contrast * max(1, own * min(own, SHARPENING))
    sigma = max(noise, ACCURACY * contrast)
    channel = replace(channel, contrast=contrast, noise=replace(channel.noise, sigma=sigma))
    residual = _summary(trial := part.fit(image, channel), kernel)
    # Where the PSF empties no frequency that is looked at, more of such noise looks like a misfit.
    redder = min(channel.noise.coloring, REDDER) if residual.shown == LEAST_SHOWN else 1.0
    noise_power = EXACT_NOISE * redder * (noise / sigma) ** 2
    misfit = math.sqrt(max(residual.empty - EXACT - noise_power, 0) / residual.shown) * sigma
    turn = ""
    if not kernel.error and (
        found := turns.likelier(
            image, kernel, channel.noise.sigma / channel.contrast, every=misfit > 0
        )
    ):
        other = _summary(part.fit(image, replace(channel, kernel=found[1])), found[1])
        if other.edges * other.overall**0.25 < BETTER * residual.edges * residual.overall**0.25:
            turn = found[0]
    spread = residual.evenness
    # Clipped pixels and a lone bright source would ring, and so look like hidden noise.
    is_calm = trial.known.all() and own < LONE
    if misfit > RETRY * sigma and channel.noise.coloring < REDDER and is_calm:
        probe = max(misfit, LEAST_PROBE * contrast)
        milder = replace(channel, noise=replace(channel.noise, sigma=probe))
        again = _summary(part.fit(image, milder), kernel)
        hidden = math.sqrt(max(again.empty - LEFT_BY_RETRY, 0) / again.shown)
        spread *= max(min(hidden, MAX_HIDDEN) * probe / misfit, 1)
    return misfit / channel.contrast, spread, turn


class Residual(NamedTuple):
    """What a restoration leaves unexplained."""

    #: Its power over σ²: where the PSF leaves the least of the scene, and overall.
    empty: float
    overall: float
    #: The share of a misfit's power that would show in `empty`.
    shown: float
    #: Its typical size over its RMS: 1 if it is all over the image, near 0 if at a few points.
    evenness: float
    #: The total variation of the restored image, to which echoes add.
    edges: float


def _summary(fit: TrialFit, kernel: Kernel) -> Residual:
    scene, residual, known = fit
    window = functools.reduce(
        np.multiply.outer, (np.sin(np.pi * (np.arange(n) + 0.5) / n) for n in residual.shape)
    )
    window = window * known
    frequency, passed = (
        np.sqrt(sum(laplacian(residual.shape))),
        power_on(kernel.values, residual.shape),
    )
    band = (frequency > LOWEST) & (frequency < HIGHEST)
    if not band.any() or not window.any():
        return Residual(0.0, 0.0, 1.0, 1.0, 1.0)
    power = abs(np.fft.rfftn(residual * window)) ** 2 / np.sum(window**2)
    empty = band & (passed <= max(np.quantile(passed[band], EMPTIEST), EMPTY))
    shown = SHOWN * float(np.mean((HALF_SHOWN / (passed[empty] + HALF_SHOWN)) ** 2))
    slopes = (np.diff(scene, axis=a, append=scene.take([0], a)) for a in range(scene.ndim))
    edges = (
        float(np.sum(np.sqrt(sum(x * x for x in slopes))[*map(slice, residual.shape)] * window))
        or 1.0
    )
    sizes = abs(residual[known])
    evenness = min(float(np.median(sizes) / 0.6745 / (np.sqrt(np.mean(sizes**2)) or 1.0)), 1.0)
    return Residual(
        float(power[empty].mean()),
        float(power[band].mean()),
        max(shown, LEAST_SHOWN),
        evenness,
        edges,
    )


def _is_wrong(misfit: float, channel: Channel) -> bool:
    return misfit > WRONG and misfit * channel.contrast > WRONG_SIGMAS * channel.noise.measured


def advice(channels: Sequence[Channel], reason: StopReason) -> str:
    """Return what the user should do about the PSF or the noise, if anything."""
    if turn := next((channel.better_turn for channel in channels if channel.better_turn), ""):
        return f"the PSF seems to be turned or mirrored: it explains the image better if you {turn}"
    worst = max(channels, key=lambda channel: channel.noise.misfit)
    if _is_wrong(worst.noise.misfit, worst) and worst.kernel.error:
        return (
            f"the PSF that was found leaves a misfit of {worst.noise.misfit:.0%} of the image's "
            "contrast, so the blur may vary; if the result has ghosts, crop to the part that "
            "matters"
        )
    if _is_wrong(worst.noise.misfit, worst):
        return (
            f"the PSF may not be this image's: it leaves a misfit of {worst.noise.misfit:.0%} of "
            "the image's contrast, where a good one leaves 3% or less; check its size and direction"
        )
    low = max(channels, key=lambda channel: channel.noise.measured - channel.noise.nominal)
    if reason is StopReason.STALLED and low.noise.measured > 1.3 * low.noise.nominal:
        return (
            f"the residual stalled above the noise that was given, {low.noise.nominal:.3g}: the "
            f"image's own is about {low.noise.measured:.3g}; raise noise (--noise), or leave it out"
        )
    return ""
