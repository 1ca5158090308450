"""The lower bound of the scene: x ≥ background.

Sharpening digs a ring around a bright point, and on a sky or a camera's offset no constraint on
the sign stops it. The image's own background does. But blur also hides dark detail, so the bound
gives way as far as there could be any. There are two backgrounds: the darkest parts of the whole
image, and what remains around a point when it is taken off.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ....backend import arrays
from ....backend.arrays import Array
from ....backend.compiler.fusion import fused
from ....backend.vectors import at_least
from ....psfs.kernel import BODY, CORE, Kernel
from ...measurement.sampling import block_means
from ...options import Options
from ..constants import WAVELET
from ..observation import Observation

#: A point is a box that holds the body of the PSF, and this many pixels more.
POINT_SIZE = 5


def floor_of(o: Observation, options: Options) -> Array | float:
    """Return the bound, as a number or on the grid."""
    channel = o.channel
    noise = math.sqrt(channel.noise.variance(channel.background))
    # Noise that a very narrow PSF leaves in the result reaches further down.
    clearance = WAVELET.clearance * noise + 4 * max(channel.noise.nominal - o.sigma, 0)
    if options.background is not None:
        floor = max(options.background - noise / 2, 0.0 if options.nonnegative else -math.inf)
    elif options.nonnegative is False:
        return -math.inf
    else:
        floor = _overall(o, noise, clearance)
    return _local(o, floor, clearance / 2)


def _overall(o: Observation, noise: float, clearance: float) -> Array | float:
    """Return the bound that the darkest parts of the image allow: the sky, or a camera's offset."""
    channel, least = o.channel, 0.0 if o.channel.nonnegative else -math.inf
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
    light = o.scene.eroded(o.scene.extended(o.data), channel.kernel.widths(CORE))
    return _giving_way(light, channel.background, span, WAVELET.under_light, level, least)


@fused
def _giving_way(
    m: Any, light: Array, background: float, span: float, depth: float, level: float, least: float
) -> Array:
    share = m.maximum(light - background, 0.0) / span
    return m.maximum(level - depth * span * share * share * share, least)


def _local(o: Observation, floor: Array | float, clearance: float) -> Array | float:
    """Raise `floor` toward the local background, as far as the detail around is all bright."""
    channel, scene, xp = o.channel, o.scene, arrays.namespace(o.data)
    span = max(channel.high - channel.low, o.sigma)
    depth = span * (4 * max(WAVELET.point_skew - channel.skew, 0)) ** 6
    if depth >= span:
        return floor
    x = scene.smoothed(scene.extended(o.data), 1.0)
    reach = [(width + POINT_SIZE) // 2 for width in channel.kernel.widths(BODY)]
    opened = scene.dilated(scene.eroded(x, reach), reach)
    # A point's own wings raise that morphological opening, in proportion to its light.
    wings = scene.smoothed(x - opened, reach) * _wing_share(channel.kernel, reach)
    # So does a slope, on whose lower side the point fills the box.
    smooth = scene.smoothed(opened, reach)
    rise = sum(abs(xp.roll(smooth, r, axis=a) - smooth) for a, r in enumerate(reach))
    background = xp.minimum(scene.smoothed(opened, [r / 3 for r in reach]), opened)
    # Under G the passes solve for about x − s² ∇²x / 2, which dips beside every edge.
    depth += channel.smoothness**2 / 2 * channel.typical_contrast
    background = background - wings - rise / 2 - (clearance + depth)
    cubes = ((x - scene.smoothed(x, 4)) / span) ** 3
    signed, total = scene.smoothed(cubes, 4), abs(scene.smoothed(abs(cubes), 4)) + 1e-30
    doubt = _shortfall(signed / total, channel.skew, WAVELET.point_skew)
    return at_least(background - WAVELET.hidden_detail * span * doubt * total ** (1 / 3), floor)


@fused
def _shortfall(m: Any, skew: Array, overall: float, point_skew: float) -> Array:
    return m.abs2(m.maximum(point_skew - m.minimum(m.maximum(skew, -1.0), overall), 0.0))


def with_light_kept(x: Array, floor: Array, o: Observation) -> Array:
    """Return `x` above a `floor` on the grid, with the light that this adds taken from nearby."""
    raised, width = at_least(x, floor), [1.0 + w for w in o.channel.kernel.widths(CORE)]
    added, there = (o.scene.smoothed(raised - y, width) for y in (x, floor))
    return _taken_back(raised, floor, added, there)


@fused
def _taken_back(m: Any, x: Array, floor: Array, added: Array, there: Array) -> Array:
    return x - (x - floor) * m.minimum(m.maximum(added, 0.0) / m.maximum(there, 1e-6), 1.0)


def _wing_share(kernel: Kernel, reach: list[int]) -> float:
    """Return the level that a point leaves under itself, over its light smoothed by `reach`."""
    psf = np.pad(kernel.values, [(r, r) for r in reach])
    box = psf[tuple(slice(c, c + 2 * r + 1) for c, r in zip(kernel.center, reach, strict=True))]
    volume = math.prod(math.sqrt(2 * math.pi) * r for r in reach)
    return 2 * max(float(np.quantile(box, 0.02)), 0.0) * volume
