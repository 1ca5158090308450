"""The three qualities, and the passes that follow from them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from ....backend.compiler.stencils import rank
from ..constants import WAVELET
from .stack import Stack


class Quality(NamedTuple):
    """How many passes there are, and how many of the solver's steps."""

    #: A step is due in each pass for each such share of the weight that is missing; up to so many.
    share: float
    steps: int
    #: The passes at an SNR of 10, which is that of a photograph with 1 % noise; and the most.
    passes: float
    most: int
    #: More passes can afford shorter moves, which leave less noise: the damping is this many times
    #: higher, and the edges' threshold lower by its square.
    shortening: float = 1.0
    #: The first pass has this much more damping, and each later one half of that before it.
    first_damping: float = 0.0035
    #: Whether anyone sees the residual after each step.
    is_recorded: bool = True


QUALITIES = {
    "fast": Quality(0.3, 1, 3, 10),
    "balanced": Quality(0.07, 2, 6, 50),
    "best": Quality(0.05, 3, 18, 120, shortening=1.5),
}
#: The quality at which a PSF is tried. With less damping, the fit would hide more of its error.
TRIAL = Quality(1e-6, 1, 5, 12, first_damping=0.02, is_recorded=False)


class Pass(NamedTuple):
    """A data step, and the shrinkage that follows it."""

    #: V / D, where both are even.
    damping: float
    #: In units of σ.
    threshold: float
    #: Whether it shrinks the texture, or else the edges. They take turns.
    texture: bool
    #: The next pass starts this many times the change that this one made further on.
    momentum: float
    #: How much of that change counts. The first pass fades in as the SNR rises.
    share: float
    #: The share of the passes that come before it, and how many come after.
    done: float
    left: int


def passes(quality: Quality, stack: Stack) -> Iterator[Pass]:
    """Yield passes whose threshold falls from the contrast of `stack` to its noise."""
    c, snr = WAVELET, stack.snr
    # An edge moves by about a threshold in a pass, so the passes grow with the SNR. Points stand
    # far above the mean contrast; and a signal's edges have no neighbours to help them along.
    usual = quality.passes * (1 + stack.points / 2) * (2 if rank(stack.scene.shape) == 1 else 1)
    count = min(max(usual * (snr / 10) ** 0.75 - 0.5, usual), quality.most)
    last = c.last_threshold * min(snr, 1e3) ** c.threshold_power
    span = max(c.first_threshold * snr / last, 1.0)
    for left in reversed(range(math.ceil(count))):
        before, above = count - 1 - left, span ** (left / (count - 1))
        threshold, texture = last * above, left % 2 == 0
        caution = quality.shortening * above ** (c.damping_power * (1 - stack.points))
        yield Pass(
            damping=c.damping * caution / threshold**2 + quality.first_damping / 2**before,
            threshold=threshold * (1.0 if texture else c.edges / quality.shortening**2),
            texture=texture,
            momentum=c.momentum * min(max(before, 0), 1),
            share=min(before + 1, 1),
            done=max(before, 0) / count,
            left=left,
        )
