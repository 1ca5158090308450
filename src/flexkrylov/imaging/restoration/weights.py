"""The noise model, applied to the pixels of one tile."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.vectors import at_least
from ..measurement.survey import Channel
from .scene import Scene

#: No pixel is trusted more than this many times a typical one, in variance.
MAX_TRUST = 4.0
#: The light is averaged over this many pixels, over the root of the photons in one.
POOLED = 2.0
MAX_POOL = 4.0
#: The error of the PSF is taken to vary over the image if on average it is this many times sigma.
UNEVEN = 1.2
#: It spreads over this many widths of the PSF, and its size is this many times the detail's.
SPREAD, DETAIL_GAIN = 0.5, 2.3
#: Up to this many times sigma², that error raises the prior's thresholds. The rest lowers the
#: pixel's weight in the fit.
EVEN_ENOUGH = 8.0


@dataclass(frozen=True, eq=False)
class Weights:
    """What each pixel counts for. A field is None where it would be the same for all of them."""

    #: Where the image's pixels are left out, and where they are only lower bounds.
    holes: Array
    clipped: Array
    #: The variance of a pixel over sigma², on the whole grid.
    variance: Array
    #: The part of it that the fit itself allows for, as 1 + leeway times the rest.
    leeway: Array
    #: How many pixels are not left out.
    count: int


def weights_of(data: Array, holes: Array, channel: Channel, scene: Scene) -> Weights:
    """Return the weights of `data`, whose `holes` have been filled."""
    xp, count, clipped = arrays.namespace(data), math.prod(scene.shape), None
    if holes is not None:
        count -= int(xp.count_nonzero(holes))
    if channel.noise.saturation < math.inf and xp.any(flags := data >= channel.noise.saturation):
        clipped = flags if holes is None else flags & ~holes
    return Weights(holes, clipped, *_variance(data, channel, scene), count)


def _variance(data: Array, channel: Channel, scene: Scene) -> tuple[Array, Array]:
    """Return the variance, and the leeway."""
    noise, leeway = channel.noise, None
    # Beyond the typical contrast, which sigma allows for everywhere.
    uneven = noise.psf_error * channel.contrast > UNEVEN * noise.sigma
    if not noise.gain and not uneven:
        return None, None
    light = mean = scene.smoothed(scene.extended(data), 1.0)
    # A weight that follows a pixel's own noise takes light away, so few photons are pooled.
    if (pool := min(POOLED * noise.gain / noise.sigma, MAX_POOL)) > 1:
        mean = scene.smoothed(light, pool)
    variance = noise.relative_variance(mean)
    if uneven:
        width = max(1, *channel.kernel.widths(0.25))
        detail = (light - scene.smoothed(light, width)) * (noise.psf_error / noise.sigma)
        # Squares would span more than the digits of an FFT.
        spread = scene.smoothed(abs(detail), SPREAD * width) * DETAIL_GAIN
        error, variance = at_least(spread * spread - 1, 0.0), at_least(variance, 1 / MAX_TRUST)
        if arrays.namespace(error).any(error > EVEN_ENOUGH):
            leeway = at_least(error - EVEN_ENOUGH, 0.0) / (variance + EVEN_ENOUGH)
        variance = variance + error
    return at_least(variance, 1 / MAX_TRUST), leeway
