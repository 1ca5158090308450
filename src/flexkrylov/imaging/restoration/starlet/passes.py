"""The loop of the splitting."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ....backend.arrays import Array
from ....backend.compiler.fusion import fused
from ....backend.compiler.stencils import rank
from ....backend.vectors import at_least
from ....regularizers.starlet import Gaps, binomial, shrink_starlet
from ....solvers.result import StopReason
from ...measurement.patch_spectra import frequencies, power_on
from ...measurement.survey import Channel
from ...options import Options
from ..constants import STARLET
from ..convergence import UNEXPLAINED, Convergence, Progress
from ..observation import Observation
from .background import Background, floor_of
from .data_step import LocalStep
from .schedule import Pass, constant, levels_for, passes

#: A larger misfit is that of a few places, such as a bleed trail, and must not blur all the rest.
MOST_PSF_ERROR = 0.03


def inexact(channel: Channel, ndim: int, options: Options) -> Channel:
    """Return `channel` with the relative error that every instrument has, seen or not."""
    error = math.hypot(channel.noise.flat_error, constant("error", ndim))
    most = MOST_PSF_ERROR if options.psf_error is None else math.inf
    noise = replace(channel.noise, flat_error=error, psf_error=min(channel.noise.psf_error, most))
    return replace(channel, noise=noise)


def restore(o: Observation, options: Options, progress: Progress) -> tuple[Array, Convergence]:
    """Restore one channel; return the image and how it went."""
    scene, unit, levels = o.scene, o.sigma / options.strength, levels_for(o.channel.fwhm)
    # Only a zero boundary needs the true zero. Any other offset would cost digits.
    zero = 0.0 if scene.boundary == "zero" else o.channel.noise.dark
    data, V = _scaled(o.data, zero, 1 / unit), 1.0 if o.variance is None else o.variance
    relative = 1.0 if o.relative is None else o.relative
    step, noise = LocalStep(o, data, options.method), _BandNoise(o, levels)
    z = last = binomial(scene.extended(data), levels[0])
    background = Background.of(o, z, (zero, unit), options)
    limit = options.step_limit
    for this in passes(options.quality, rank(scene.shape), o.channel):
        progress(this.done)
        floor = floor_of(background, this.slope, STARLET.depth)
        if len(step.residuals) == limit:
            break
        D = _prior_variance(z, background.level, background.dark, floor, V, relative, *this.freedom)
        x = _further(z, last, floor, this.momentum)
        x = step.solve(x, D, int(min(this.steps, limit - len(step.residuals))))
        x = shrink_starlet(x, D, levels, noise(this), this.shares)
        last, z = z, scene.with_boundary(at_least(x, floor))
    z = at_least(step.with_light_kept(z, background.level, levels), background.least)
    record = Convergence(step.residuals, StopReason.COMPLETED)
    if len(step.residuals) == limit:
        record.reason = StopReason.MAX_ITERATIONS
    elif o.channel.noise.is_understated and min(step.residuals, default=0) > UNEXPLAINED:
        record.reason = StopReason.STALLED
    return _scaled(scene.crop(z), -zero / unit, unit), record


@fused
def _scaled(_: Any, x: Array, zero: float, factor: float) -> Array:
    return (x - zero) * factor


@fused
def _further(m: Any, z: Array, last: Array, floor: Array, momentum: float) -> Array:
    """Return the point further on, where the data step starts."""
    return m.maximum(z + momentum * (z - last), floor)


@fused
def _prior_variance(
    m: Any,
    z: Array,
    level: Array,
    dark: float,
    floor: Array,
    V: Array,
    relative: Array,
    *terms: float,
) -> Array:
    """Return D. Near the bound it is small, so no step is wasted on what is cut off."""
    even, bright, brighter, glow, hold, free, most = terms
    point = m.abs2(m.maximum(z - level, 0.0))
    energy = point + glow * m.abs2(m.maximum(z - dark, 0.0))
    unheld = even * relative + bright * m.sqrt(energy * relative) + brighter * point
    return 1 / (1 / unheld + hold / m.abs2(m.maximum(z - floor, 0.0) + free) + 1 / (most * V))


class _BandNoise:
    """The variance of the noise that a data step lets into each band, where D / V is typical."""

    def __init__(self, o: Observation, levels: Sequence[Gaps]) -> None:
        grid = tuple(8 * max(gap, 1) for gap in levels[-1])
        self._power = power_on(o.channel.kernel.values, grid).ravel()
        scales = [np.ones(len(self._power))]
        for gaps in levels:
            waves = zip(gaps, frequencies(grid), o.scene.shape, strict=True)
            filters = (np.cos(np.pi * gap * f * (n > 1)) ** 4 for gap, f, n in waves)
            scales.append(scales[-1] * functools.reduce(np.multiply.outer, filters).ravel())
        self._responses = np.diff(scales, axis=0) ** 2 / len(self._power)

    def __call__(self, this: Pass) -> list[float]:
        passed = STARLET.passed * this.freedom.even * self._power
        let_in = self._responses @ (passed / (passed + 1) ** 2) + 1e-12
        noises = this.threshold * let_in**STARLET.band_power
        return [float(noise) * this.level**j for j, noise in enumerate(noises)]
