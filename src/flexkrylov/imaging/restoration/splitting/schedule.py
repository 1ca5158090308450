"""The constants of the restoration, the three qualities, and the passes that follow from them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


@dataclass
class Constants:
    """What `bench/tune.py` fits. They are pure numbers, and the same for every quality."""

    #: The threshold of the first pass, in units of the image's contrast.
    first_threshold: float = 5.5
    #: That of the last, in units of σ, at an SNR (contrast / σ) of 1; and the power of the
    #: SNR with which it grows.
    last_threshold: float = 2.15
    threshold_power: float = 0.175
    #: The damping is `damping` (σ / threshold)²: the ratio of the data's variance to the scene's.
    damping: float = 1.9
    #: It falls more slowly than that with the threshold, by this power, to steady early passes.
    damping_power: float = 0.43
    #: A pass starts this much further on, along the change that the last one made.
    momentum: float = 0.89
    #: The thresholds of the prior's two parts, relative to the pass's.
    edges: float = 0.82
    texture: float = 0.68
    #: The last pass on the edges has one more level, with this share of its threshold. It calms a
    #: sky, whose noise would count as a faint star's light.
    coarsest: float = 0.6
    #: The last pass has a threshold this much higher, since no later one cleans up after it.
    finish: float = 1.65
    #: A band's threshold follows this power of the noise that the fit lets into it.
    band_power: float = 0.5
    #: Where the variance of the noise is v times the typical one, the thresholds are this power of
    #: v. That weighs the pixel against the prior, as a weight in the fit would.
    local_threshold: float = 0.43
    #: In a volume a cell has more corners and a band less noise: the factors of the two parts.
    volume_edges: float = 0.67
    volume_texture: float = 1.32
    #: The threshold in the differences between colours, and the share of the brightness's energy
    #: that counts for them, since they have the same edges.
    chroma: float = 1.2
    shared_edges: float = 0.04


CONSTANTS = Constants()

#: An edge moves by about a threshold in a pass, so the passes grow with this power of the SNR.
PASS_POWER = 0.75
#: Beyond this, an SNR comes of a few bright sources, which must not raise the threshold elsewhere.
MAX_SNR = 1000.0
#: The first solves know the least about what lies outside the image. They have this much more
#: damping, which halves with each pass.
FIRST_DAMPING = 0.04
#: The texture's threshold grows with this power of a quality's shortening.
TEXTURE_PATIENCE = 0.4
#: A quality's factor for the edges fades with this power of a pass's threshold over the last.
EARLY = 0.4
#: Fewer passes cannot afford moves as short: both factors are this much less at the first count,
#: and whole from the second on.
FEW, FEW_PASSES = 0.78, (26, 44)


class Quality(NamedTuple):
    """A tolerance and a budget."""

    #: A solve ends at a step that lowers χ² by less than this for each pixel.
    tolerance: float
    #: The most steps in a solve.
    steps: int
    #: The passes at an SNR of 10, which is that of a photograph with 1 % noise; and their range.
    passes: float
    least: int
    most: int
    #: Many passes can afford shorter moves, which leave less noise: the damping is this many times
    #: higher and the edges' threshold as many times lower, so that the edges weigh the same.
    shortening: float = 1.0
    #: What the edges' threshold is further multiplied by, at the last pass. Over many passes a
    #: full one would flatten texture; but early on it is what moves the edges.
    edges: float = 1.0


QUALITIES = {
    "fast": Quality(0.5, 1, 3, 3, 10),
    "balanced": Quality(2e-2, 2, 6, 6, 50),
    "best": Quality(1e-3, 3, 18, 18, 120, shortening=2.1, edges=0.68),
}


class Pass(NamedTuple):
    """A solve, and the shrinkage that follows it."""

    damping: float
    #: In units of σ.
    threshold: float
    momentum: float
    #: Whether it shrinks the texture, or else the edges. They take turns.
    texture: bool
    #: The share of the passes that come before it, and how many come after.
    done: float
    left: int


def passes(quality: Quality, snr: float) -> Iterator[Pass]:
    """Yield passes whose threshold falls from the contrast, `snr` times σ, to the noise."""
    c = CONSTANTS
    count = round(quality.passes * (snr / 10) ** PASS_POWER)
    count = min(max(count, quality.least), quality.most)
    if quality.shortening > 1:
        few = float(np.interp(count, FEW_PASSES, (FEW, 1.0)))
        quality = quality._replace(shortening=few * quality.shortening, edges=few * quality.edges)
    last = c.last_threshold * min(snr, MAX_SNR) ** c.threshold_power
    span = max(c.first_threshold * snr / last, 1.2)
    for k in range(count):
        left = count - 1 - k
        above = span ** (left / (count - 1))
        damping = c.damping * quality.shortening * above**c.damping_power / (last * above) ** 2
        damping += FIRST_DAMPING / 2**k
        threshold = last * above * (1.0 if left else c.finish)
        texture = left % 2 == 0
        threshold *= quality.shortening ** (TEXTURE_PATIENCE if texture else -1)
        threshold *= 1.0 if texture else quality.edges ** (1 / above**EARLY)
        yield Pass(damping, threshold, c.momentum * (k > 1), texture, k / count, left)
