"""One channel of one tile, as a least-squares problem on the larger scene that it shows part of."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from ...backend import arrays
from ...backend.arrays import Array
from ..measurement.survey import Channel
from ..options import Options
from .floor import floor_of
from .scene import Scene
from .weights import Weights, weights_of

#: Holes are first filled from their surroundings, at these scales in pixels, coarsest first.
FILL_SCALES = (48.0, 8.0, 1.5)


@dataclass(frozen=True, eq=False)
class Observation:
    """All that an algorithm is given. Its arrays may have a first axis of stacked frames."""

    #: The image, with its holes filled.
    data: Array
    channel: Channel
    scene: Scene
    weights: Weights
    #: What the result must not go below: a number, or an array on the grid.
    floor: Array | float

    @classmethod
    def of(cls, image: Array, channel: Channel, scene: Scene, options: Options) -> Observation:
        """Return the observation of `image`, which is NaN where it is left out."""
        xp, holes = arrays.namespace(image), None
        if not math.isfinite(float(xp.sum(image))):
            holes = ~xp.isfinite(image)
            image = _filled(image, holes, scene, channel.noise.level)
        weights = weights_of(image, holes, channel, scene)
        return cls(image, channel, scene, weights, floor_of(image, channel, scene, options))

    def with_noise_times(self, factor: float) -> Observation:
        """Return the observation with every pixel's error scaled."""
        noise = replace(self.channel.noise, sigma=factor * self.channel.noise.sigma)
        return replace(self, channel=replace(self.channel, noise=noise))


def _filled(image: Array, holes: Array, scene: Scene, level: float) -> Array:
    """Fill `holes` by normalised convolution, from coarse to fine."""
    xp, known = arrays.namespace(image), arrays.cast(~holes, image.dtype)
    deviation = xp.where(holes, xp.zeros_like(image), image - level)
    fill = xp.zeros_like(deviation)
    for width in FILL_SCALES:
        total, count = (scene.crop(scene.smoothed(x, width)) for x in (deviation, known))
        fill = (total + 1e-3 * fill) / (count + 1e-3)
    return xp.where(holes, fill + level, image)
