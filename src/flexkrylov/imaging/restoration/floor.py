"""The level below which a scene is not allowed to go.

Sharpening digs a ring around a bright point, and on a sky or a camera's offset no constraint on
the sign stops it. The image's own ground does. But blur hides dark detail too, so the floor gives
way wherever there could be any: by how uneven the dark parts are, and under extended light.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.fusion import fused
from ..measurement.sampling import BLOCK_SIZE, block_means
from ..measurement.survey import Channel
from ..options import Options

#: Noise alone takes the darkest block this many of its standard deviations below the ground.
DARKEST_SIGMAS = 4.5
#: The floor lies this many σ below a flat ground: cutting off the noise would add light.
CLEARANCE = 0.3
#: A dip in the image, as a share s of its range, may hide one 1 + s times this as deep.
HIDDEN_DIPS = 50.0
#: Extended light, as a share s of the range, may hide a dip of s³ times this of the range.
HIDDEN_UNDER_LIGHT = 20.0
#: Light is extended if it survives a smoothing over this many widths of the PSF.
EXTENT = 1.0


def floor_of(
    image: Array, channel: Channel, options: Options, smooth: Callable[[float], Array]
) -> Array | float:
    """Return the floor, for the whole scene or as a scene; `smooth` blurs the image by a width."""
    least = 0.0 if channel.nonnegative else -math.inf
    if options.background is not None:
        return max(options.background, 0.0 if options.nonnegative else -math.inf)
    ground = channel.ground
    noise = math.sqrt(max(channel.noise**2 + channel.gain * (ground - channel.level), 0))

    def below(darkest: float, high: float) -> float:
        dip = max(ground - darkest - DARKEST_SIGMAS * noise / math.sqrt(BLOCK_SIZE), 0)
        span = max(high - ground, channel.sigma)
        return ground - CLEARANCE * noise - dip * (1 + HIDDEN_DIPS * dip / span)

    if options.nonnegative is False or below(channel.darkest, channel.high) <= least:
        return least
    xp, blocks = arrays.namespace(image), block_means(image)
    darkest, high = map(float, arrays.fetch(xp.min(blocks), xp.max(image)))
    if (level := below(darkest, high)) <= least:
        return least
    light = smooth(EXTENT * max(1, *channel.kernel.widths(0.25)))
    return _giving_way(light, ground, max(high - ground, channel.sigma), level, least)


@fused
def _giving_way(
    m: Any, light: Array, ground: float, span: float, level: float, least: float
) -> Array:
    share = m.maximum(light - ground, 0.0) / span
    return m.maximum(level - HIDDEN_UNDER_LIGHT * span * share * share * share, least)
