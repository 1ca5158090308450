"""The check of a result: where the image was quiet, the result must be quiet too.

Amplified noise, ringing and light that has moved all show there, and true detail seldom does.
"""

from __future__ import annotations

import math

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array
from ..measurement.sampling import gathered
from ..measurement.survey import Channel

#: The side of a block, by the number of axes; and how many are looked at.
SIDES, BLOCKS = {1: 32, 2: 8, 3: 4}, 256
#: The share of the blocks that are the quiet ones.
QUIET = 0.3
#: Roughness below this share of the contrast cannot be seen.
UNSEEN = 0.01


def roughening(image: Array, result: Array, channel: Channel) -> float:
    """Return how many times rougher `result` is than `image`, in three of four quiet blocks."""
    shape, xp = tuple(image.shape), arrays.namespace(image)
    side = SIDES[max(sum(n > 1 for n in shape), 1)]
    sides = tuple(min(side, n) for n in shape)
    if math.prod(shape) < 16 * math.prod(sides):
        return 1.0
    room = np.subtract(shape, sides)[:, None] + 1
    corners = np.random.default_rng(0).integers(0, room, (len(shape), BLOCKS))
    boxes = [tuple(map(slice, first, first + sides)) for first in corners.T]
    blocks = xp.stack([gathered(x, boxes) for x in (image, result)])
    blocks = xp.reshape(blocks, (2, BLOCKS, -1)) / channel.contrast
    before, after = arrays.to_host(xp.std(blocks, axis=2))
    quiet = np.argsort(before, kind="stable")[: round(QUIET * BLOCKS)]
    least = max(UNSEEN, channel.noise.measured / channel.contrast / 2)
    return float(np.quantile(after[quiet] / np.maximum(before[quiet], least), 0.25))
