"""The background, and the lower bound that it gives.

The background is a morphological opening: what is left when all that is as narrow as a point is
taken off. Where it is flat, the scene cannot go below it, so a star gets no dark ring. The bound
gives way where it slopes, and as far as the PSF's wings may have put it there: but only down to the
darkest level of the image, less its haze. Below that it goes only in a dip under that level, which
the blur has made shallower.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ....backend.arrays import Array
from ....backend.compiler.fusion import fused
from ....backend.vectors import combine
from ....regularizers.starlet import binomial
from ...options import Options
from ..constants import STARLET
from ..observation import Observation
from .schedule import levels_for

#: A point reaches this many times the PSF's FWHM from its middle.
REACH = 1.5
#: A bound this many σ down is none.
UNBOUNDED = 1e12


class Background(NamedTuple):
    """On the grid, in the units of the passes."""

    level: Array
    #: By how much it varies nearby.
    rise: Array
    #: The image's darkest level, and the share of the light above it that may be haze.
    dark: float
    haze: float
    #: How far below all that the bound lies in any case, and the least that it may be.
    clearance: float
    least: float

    @classmethod
    def of(
        cls, o: Observation, image: Array, units: tuple[float, float], options: Options
    ) -> Background:
        """Return that of the smoothed `image`, whose zero and unit are `units`."""
        channel, scene, levels = o.channel, o.scene, levels_for(o.channel.fwhm)
        reach = [math.ceil(REACH * width) + 1 for width in channel.fwhm]
        level = scene.dilated(scene.eroded(binomial(image, levels[0]), reach), reach)
        zero, unit = units
        # Noise takes both the opening and the image's darkest blocks below the true background.
        noise = math.sqrt(channel.noise.variance(channel.noise.dark))
        level = binomial(level, levels[1], 2) + STARLET.level_bias * noise / unit
        dark = min(channel.noise.dark + STARLET.dark_bias * noise, channel.background)
        wings = 1 - channel.kernel.share_within([2 * r + 1 for r in reach])
        least = 0.0 if channel.nonnegative else -math.inf
        # Where no part is free of haze, the darkest parts differ as much as the others do.
        spread = max(channel.background - dark, 0)
        dark -= STARLET.veil * wings * spread**2 / (max(channel.level - dark, spread) + o.sigma)
        if options.background is not None:
            dark = options.background
            least = max(least, options.background - o.sigma / 2)
        return cls(
            level=level,
            rise=combine(1.0, scene.dilated(level, reach), -1.0, scene.eroded(level, reach)),
            dark=(dark - zero) / unit,
            haze=STARLET.haze * wings,
            clearance=UNBOUNDED if options.nonnegative is False else 0.0,
            least=(least - zero) / unit,
        )


@fused
def floor_of(m: Any, b: Background, slope: float, depth: float) -> Array:
    """Return the bound, which gives way by `slope` times the rise and `depth` times the dip."""
    light, dip = m.maximum(b.level - b.dark, 0.0), m.maximum(b.dark - b.level, 0.0)
    room = m.minimum(slope * b.rise + b.haze * light, light) + depth * dip + b.clearance
    return m.maximum(b.level - room, b.least)
