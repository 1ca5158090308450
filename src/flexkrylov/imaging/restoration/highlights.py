"""The passes, for an image that may have lamps and glints far brighter than the sensor records.

How bright such a highlight is cannot be known, and whatever is guessed wrongly rings far around
it. So the passes are run again without the pixels that its light fell on, and it is put back in.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.convolution import apply_transfer
from ..options import Options
from . import mild_fit, passes
from .history import Progress, Tally
from .observation import Observation

#: A highlight is restored to more than this many times the range of the image, ...
MIN_HEIGHT = 2.0
#: ... and more than this share of its light fell on saturated pixels. Above the second share, a
#: pixel beside it belongs to it whatever it was restored to.
MIN_CLIPPED, ALL_CLIPPED = 0.4, 0.95
#: A pixel is left out if highlights give it more than this share of the range.
MAX_STRAY_LIGHT = 0.005


def restore(
    observations: Sequence[Observation], options: Options, progress: Progress
) -> tuple[list[Array], Tally]:
    """Restore one channel, or three colours together; return the images and how it went."""
    scenes, tally = passes.restore(observations, options, progress)
    found = [_find(o, scene) for o, scene in zip(observations, scenes, strict=True)]
    if any(found):
        del scenes
        observations = [
            _without(o, lights[0], options) if lights else o
            for o, lights in zip(observations, found, strict=True)
        ]
        scenes, again = passes.restore(observations, options.after(len(tally.residuals)), float)
        tally = Tally(tally.residuals + again.residuals, again.reason)
    scenes = mild_fit.review(observations, scenes, tally, options)
    xp = arrays.namespace(scenes[0])
    images = [
        o.crop(xp.maximum(scene, lights[1]) if lights else scene)
        for o, scene, lights in zip(observations, scenes, found, strict=True)
    ]
    return images, tally


def _find(o: Observation, scene: Array) -> tuple[Array, Array] | None:
    """Return the pixels that highlights light, and a scene that is −∞ but for the highlights."""
    if o.saturated is None:
        return None
    xp, low, level = arrays.namespace(scene), o.channel.low, o.channel.saturation
    tall = scene > low + MIN_HEIGHT * (level - low)
    if not xp.any(tall):
        return None
    transfer = o.transfer()
    clipped = apply_transfer(
        arrays.cast(o.saturated, scene.dtype), xp.conj(transfer), o.grid, o.grid
    )
    tall = tall & (clipped > MIN_CLIPPED)
    if not xp.any(tall):
        return None
    light = o.smoothed(arrays.cast(tall, scene.dtype) * (scene - low) / (level - low), 1.0)
    lit = apply_transfer(light, transfer, o.grid, o.shape) > MAX_STRAY_LIGHT
    smooth, reached = o.smoothed(scene, 1.5), o.extended(arrays.cast(lit, scene.dtype)) > 0.5
    core = reached & ((clipped > ALL_CLIPPED) | ((smooth > level) & (clipped > MIN_CLIPPED)))
    return lit, xp.where(core, xp.clip(smooth, level, None), xp.full_like(scene, -math.inf))


def _without(o: Observation, lit: Array, options: Options) -> Observation:
    xp = arrays.namespace(o.data)
    holes = lit if o.weights is None else lit | (o.weights == 0)
    return Observation(
        xp.where(holes, xp.full_like(o.data, math.nan), o.data), o.channel, o.grid, options
    )
