"""The lower bound of the scene: x ≥ background.

Sharpening digs a ring around a bright point, and on a sky or a camera's offset no constraint on
the sign stops it. The image's own background does. But blur also hides dark detail, so the bound
gives way as far as there could be any.
"""

from __future__ import annotations

import math
from typing import Any

from ....backend import arrays
from ....backend.arrays import Array
from ....backend.compiler.fusion import fused
from ....backend.vectors import at_least
from ....psfs.kernel import CORE
from ...measurement.sampling import block_means
from ...options import Options
from ..constants import WAVELET
from ..observation import Observation


def floor_of(o: Observation, options: Options) -> Array | float:
    """Return the bound, as a number or on the grid."""
    channel, least = o.channel, 0.0 if o.channel.nonnegative else -math.inf
    noise = math.sqrt(channel.noise.variance(channel.background))
    if options.background is not None:
        return max(options.background - noise / 2, 0.0 if options.nonnegative else -math.inf)
    if options.nonnegative is False:
        return -math.inf
    # Noise that a very narrow PSF leaves in the result reaches further down.
    clearance = WAVELET.clearance * noise + 4 * max(channel.noise.nominal - o.sigma, 0)
    # The detail of the dark parts may go down as well as up, unless it is bright points.
    clearance += channel.dark_contrast * (1 - max(channel.skew, 0))
    span = max(channel.high - channel.background, o.sigma)

    def below(darkest: float) -> float:
        dip = max(channel.background - darkest - noise, 0)
        return channel.background - clearance - dip * (1 + WAVELET.hidden_dips * dip / span)

    # A bound that lies the image's range below the image is never reached.
    if below(channel.noise.dark) <= max(least, 2 * channel.low - channel.high):
        return least
    level = below(min(float(arrays.namespace(o.data).min(block_means(o.data))), channel.noise.dark))
    light = -o.scene.dilated(-o.scene.extended(o.data), channel.kernel.widths(CORE))
    return _giving_way(light, channel.background, span, WAVELET.under_light, level, least)


@fused
def _giving_way(
    m: Any, light: Array, background: float, span: float, depth: float, level: float, least: float
) -> Array:
    share = m.maximum(light - background, 0.0) / span
    return m.maximum(level - depth * span * share * share * share, least)


def with_light_kept(x: Array, floor: Array, o: Observation) -> Array:
    """Return `x` above a `floor` on the grid, with the light that this adds taken from nearby."""
    raised, width = at_least(x, floor), [1.0 + w for w in o.channel.kernel.widths(CORE)]
    added, there = (o.scene.smoothed(raised - y, width) for y in (x, floor))
    return _taken_back(raised, floor, added, there)


@fused
def _taken_back(m: Any, x: Array, floor: Array, added: Array, there: Array) -> Array:
    return x - (x - floor) * m.minimum(m.maximum(added, 0.0) / m.maximum(there, 1e-6), 1.0)
