"""The level below which a scene is not allowed to go.

Sharpening digs a ring around a bright point, and on a sky or a camera's offset no constraint on
the sign stops it. The image's own background does. But blur also hides dark detail, so the floor is
lowered where the image has dips or extended light. There are two backgrounds: the darkest parts of
the whole image, and what remains around a point when it is taken off.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.compiler.fusion import fused
from ...backend.vectors import at_least
from ...psfs.kernel import Kernel
from ..measurement.sampling import BLOCK_SIZE, block_means
from ..measurement.survey import Channel
from ..options import Options
from .scene import Scene

#: Noise alone takes the darkest block this many of its standard deviations below the background.
DARKEST_SIGMAS = 4.5
#: The floor lies this many σ below a flat background: cutting off the noise would add light.
CLEARANCE = 0.5
#: And this many times further, if none of the noise is to be removed.
UNTOUCHED = 8.0
#: A dip in the image, as a share s of its range, may hide one 1 + s times this as deep.
HIDDEN_DIPS = 50.0
#: A gain may be mistaken. Unless the detail is all bright, its floor lies further down than the
#: deepest dip: by this many times the dip, for each unit by which the skew falls short.
HIDDEN_BY_GAIN = 8.0
#: Extended light, as a share s of the range, may hide a dip of s³ times this of the range.
HIDDEN_UNDER_LIGHT = 20.0
#: A floor that is this share of the image's range below its darkest part is left out.
IDLE = 0.25
#: Between these skews of the detail, the floor rises to the local background, from this many times
#: the size of the detail below it.
SKEWS, HIDDEN_IN_DETAIL = (0.7, 0.88), 30.0
#: A point is a box that holds all but this share of the PSF's light, and this many pixels more.
FAINT_SHARE, POINT_SIZE = 0.1, 5
#: The floor lies lower by this share of what the background rises across that box.
SLOPE = 0.25


def floor_of(image: Array, channel: Channel, scene: Scene, options: Options) -> Array | float:
    """Return the floor under `image`, as a number or as a scene."""
    noise = math.sqrt(
        max(
            channel.noise.nominal**2
            + channel.noise.gain * (channel.background - channel.noise.level),
            0,
        )
    )
    # Noise that a very narrow PSF leaves in the result reaches further down.
    noise *= (
        1
        + UNTOUCHED
        * max(1 - channel.noise.sigma / (channel.noise.nominal or channel.noise.sigma), 0) ** 2
    )
    if options.background is not None:
        floor = max(
            options.background - CLEARANCE * noise, 0.0 if options.nonnegative else -math.inf
        )
    elif options.nonnegative is False:
        return -math.inf
    else:
        floor = _overall(image, channel, noise, scene)
    if channel.skew <= SKEWS[0]:
        return floor
    return _local(floor, scene.smoothed(scene.extended(image), 1.0), channel, noise, scene)


def _overall(image: Array, channel: Channel, noise: float, scene: Scene) -> Array | float:
    """Return the floor that the darkest parts of the image allow: the sky, or a camera's offset."""
    least, background = 0.0 if channel.nonnegative else -math.inf, channel.background
    if channel.noise.gain:  # No light is lower than where photon noise would vanish.
        doubt = HIDDEN_BY_GAIN * max(SKEWS[0] - channel.skew, 0)
        hidden = channel.darkest - doubt * (background - channel.darkest)
        least = max(
            least, min(background - noise**2 / channel.noise.gain, hidden) - CLEARANCE * noise
        )

    def below(darkest: float, high: float) -> float:
        dip = max(background - darkest - DARKEST_SIGMAS * noise / math.sqrt(BLOCK_SIZE), 0)
        span = max(high - background, channel.noise.sigma)
        return (
            background
            - CLEARANCE * noise
            - channel.dark_contrast
            - dip * (1 + HIDDEN_DIPS * dip / span)
        )

    # So far below the image, a floor would never be reached.
    idle = max(least, channel.darkest - IDLE * (channel.high - channel.darkest))
    if below(channel.darkest, channel.high) <= idle:
        return least
    xp = arrays.namespace(image)
    darkest, high = map(float, arrays.fetch(xp.min(block_means(image)), xp.max(image)))
    if (level := below(darkest, high)) <= idle:
        return least
    light = scene.smoothed(scene.extended(image), max(1, *channel.kernel.widths(0.25)))
    return _giving_way(light, background, max(high - background, channel.noise.sigma), level, least)


@fused
def _giving_way(
    m: Any, light: Array, background: float, span: float, level: float, least: float
) -> Array:
    share = m.maximum(light - background, 0.0) / span
    return m.maximum(level - HIDDEN_UNDER_LIGHT * span * share * share * share, least)


def _local(floor: Array | float, x: Array, channel: Channel, noise: float, scene: Scene) -> Array:
    """Raise `floor` toward the local background of `x`, where the detail around is all bright."""
    xp, unit = arrays.namespace(x), max(channel.high - channel.background, channel.noise.sigma)
    reach = [(width + POINT_SIZE) // 2 for width in channel.kernel.widths(FAINT_SHARE)]
    opened = _over_box(xp.maximum, _over_box(xp.minimum, x, reach), reach)
    # A point's own wings raise that morphological opening, in proportion to its light.
    wings = scene.smoothed(x - opened, reach) * _wing_share(channel.kernel, reach)
    background = xp.minimum(scene.smoothed(opened, [r / 3 for r in reach]), opened)
    # So does a slope, on whose lower side the point fills the box.
    smooth = scene.smoothed(opened, reach)
    rises = (
        abs(xp.roll(smooth, r, axis=a) - xp.roll(smooth, -r, axis=a)) for a, r in enumerate(reach)
    )
    background = background - wings - SLOPE * sum(rises) - CLEARANCE * noise / 2
    cubes = ((x - scene.smoothed(x, 4.0)) / unit) ** 3
    signed, total = scene.smoothed(cubes, 4.0), scene.smoothed(xp.abs(cubes), 4.0)
    size = unit * at_least(total, 0.0) ** (1 / 3)
    return _risen(background, signed, total, channel.skew, size, floor)


@fused
def _risen(
    m: Any, background: Array, signed: Array, total: Array, skew: float, size: Array, floor: Any
) -> Array:
    total = m.maximum(total, 1e-30)
    doubt = (SKEWS[1] - m.minimum(m.maximum(signed / total, -1.0), skew)) / (SKEWS[1] - SKEWS[0])
    doubt = m.maximum(doubt, 0.0)
    return m.maximum(background - HIDDEN_IN_DETAIL * doubt * doubt * size, floor)


def _wing_share(kernel: Kernel, reach: list[int]) -> float:
    """Return the level that a point leaves under itself, over its light smoothed by `reach`."""
    psf = np.pad(kernel.values, [(r, r) for r in reach])
    box = psf[tuple(slice(c, c + 2 * r + 1) for c, r in zip(kernel.center, reach, strict=True))]
    volume = math.prod(math.sqrt(2 * math.pi) * r for r in reach)
    return 2 * max(float(np.quantile(box, 0.02)), 0.0) * volume


def _over_box(choose: Callable[[Array, Array], Array], x: Array, reach: list[int]) -> Array:
    """Return the minimum or maximum of the periodic `x` within `reach` along each axis."""
    xp = arrays.namespace(x)
    for axis, wanted in enumerate(reach):
        covered = 0
        while covered < wanted:
            shift = min(2 * covered + 1, wanted - covered)
            x = choose(x, choose(xp.roll(x, shift, axis=axis), xp.roll(x, -shift, axis=axis)))
            covered += shift
    return x


def enforced(x: Array, floor: Array | float, scene: Scene) -> Array:
    """Return `x` within its boundary condition, and above its floor."""
    unbounded = isinstance(floor, float) and floor == -math.inf
    return scene.with_boundary(x if unbounded else at_least(x, floor))


def with_light_kept(x: Array, floor: Array | float, scene: Scene, sigma: float) -> Array:
    """Return `enforced`, taking the light that a local floor adds from the points nearby."""
    raised = enforced(x, floor, scene)
    if isinstance(floor, float) or scene.boundary in ("zero", "reflective"):
        return raised
    width, above = [1.0 + w for w in scene.kernel.widths(0.25)], raised - floor
    added, there = (scene.smoothed(y, width) for y in (raised - x, above))
    return _taken_back(raised, above, added, there, 1e-3 * sigma)


@fused
def _taken_back(
    m: Any, scene: Array, above: Array, added: Array, there: Array, tiny: float
) -> Array:
    return scene - above * m.minimum(m.maximum(added, 0.0) / m.maximum(there, tiny), 1.0)
