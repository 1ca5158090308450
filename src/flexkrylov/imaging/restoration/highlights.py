"""Lamps and stars far brighter than the sensor's range, as a layer of their own.

A clipped pixel is a lower bound. Under a prior made for the rest of the scene, a source at twenty
times white would take hundreds of passes to build up, and what is missing of it would ring.
Multiplicative steps build it up in a few: Richardson-Lucy's, over the pixels m that are unclipped
or whose bound is not yet met (after Whyte, Sivic and Zisserman, IJCV 110, 2014),

    x ← x Aᵀ(m b / A x) / Aᵀ m.

Only the sources are kept of that x. Their blurred light is taken off the image, which is left out
where that light is strong, and they are put back on the result.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.compiler.fusion import fused
from ..measurement.survey import Channel
from .outliers import widened
from .scene import Scene, SceneBlur

#: An edge that is sharper than the PSF looks like a source too. So they are sought only in an image
#: whose mean is below this share of the range, under a PSF of so many pixels that they matter.
DIM, LEAST_WIDTH = 0.45, 5
#: A PSF that is off by more than this would break a source into specks.
MAX_ERROR = 0.05
#: A source can lie where this share of its blurred light would fall on clipped pixels.
FITS = 0.6
#: It reaches this many times the sensor's range; by the first look, the second figure.
BRIGHT, PROMISING = 2.0, 1.4
STEPS, FIRST_LOOK = 40, 6
#: Aᵀ m is raised by this, where nearly all of a point's light is clipped.
UNSEEN = 0.02
#: The image is left out where a source adds this share of the range. Black is lifted by the second.
STRONG, LIFT = 0.05, 0.02


class Highlights(NamedTuple):
    """The image without the sources, and their light."""

    rest: Array
    #: What the result is at least: the sources, and elsewhere −∞.
    sources: Array


def evened(image: Array, channel: Channel) -> Array:
    """Return `image`, with the rough white that compression leaves by clipped pixels as white."""
    noise, xp = channel.noise, arrays.namespace(image)
    if not noise.rough_white < noise.saturation < math.inf:
        return image
    rough = widened(widened(image >= noise.saturation)) & (image >= noise.rough_white)
    return xp.where(rough, xp.full_like(image, noise.saturation), image)


def separated(image: Array, channel: Channel, scene: Scene) -> Highlights | None:
    """Return the highlights of `image`, or None if it has no such source."""
    xp, span = arrays.namespace(image), channel.noise.saturation - channel.darkest
    dim = channel.noise.level - channel.darkest < DIM * span
    if not (0 < span < math.inf and dim) or max(channel.kernel.widths(0.1)) < LEAST_WIDTH:
        return None
    if channel.kernel.error > MAX_ERROR or not xp.any(clipped := image >= channel.noise.saturation):
        return None
    A, black = scene.operator(image), channel.darkest - LIFT * span
    possible = scene.crop(A.rmatvec(arrays.cast(clipped, image.dtype))) > FITS
    if not xp.any(possible) or (x := _scene((image - black) / span, scene, A)) is None:
        return None
    x, near = scene.crop(x), widened(possible)
    bright = widened(widened(near & (x > BRIGHT))) & near & (x > 1 + LIFT)
    if not xp.any(bright):
        return None
    light = A.matvec(scene.padded(xp.where(bright, x, xp.zeros_like(x))))
    unknown = (light > STRONG) | (clipped & (light > STRONG / 10))
    if channel.noise.rough_white < math.inf:  # Compression rings beside them.
        unknown = widened(widened(unknown))
    rest = xp.where(
        unknown, xp.full_like(x, math.nan), xp.where(clipped, image, image - span * light)
    )
    shown = bright | (unknown & (x > 1))
    return Highlights(rest, xp.where(shown, black + span * x, xp.full_like(x, -math.inf)))


def _scene(b: Array, scene: Scene, A: SceneBlur) -> Array | None:
    """Return x, for a `b` that clips at 1 + LIFT; None if no source begins to show."""
    xp = arrays.namespace(b)
    known = arrays.cast(xp.isfinite(b), b.dtype)
    b = _lifted(xp.where(known > 0, b, xp.zeros_like(b)))
    x = ahead = _lifted(scene.extended(b))
    for step in range(STEPS):
        if step == FIRST_LOOK and float(xp.max(x)) < PROMISING:
            return None
        ratios, counted = _ratios(b, A.matvec(ahead), known)
        x, ahead = _stepped(x, ahead, A.rmatvec(ratios), A.rmatvec(counted))
    return x


@fused
def _lifted(m: Any, x: Array) -> Array:
    return m.maximum(x, LIFT / 10)


@fused
def _ratios(m: Any, b: Array, Ax: Array, known: Array) -> tuple[Array, Array]:
    counted = m.where(m.minimum(b - (1 + 0.999 * LIFT), Ax - b) > 0, 0 * known, known)
    return counted * b / m.maximum(Ax, LIFT / 100), counted


@fused
def _stepped(m: Any, x: Array, ahead: Array, up: Array, down: Array) -> tuple[Array, Array]:
    """Return the next x, and the point three quarters of its change further on, as a factor."""
    new = m.maximum(ahead * (m.maximum(up, 0.0) + UNSEEN) / (m.maximum(down, 0.0) + UNSEEN), 1e-6)
    root = m.sqrt(new / x)
    return new, new * root * m.sqrt(root)
