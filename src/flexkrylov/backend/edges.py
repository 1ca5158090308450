"""Shrinkage of edges: total variation at several scales, as a smooth soft threshold.

At level l a cell is a point and its neighbours 2ˡ further along the axes, periodically. What its
corners differ from their mean by is scaled by 1 − 1 / √(1 + e / threshold²), where e is their
variance. The means are the next level's input, and each point is the average of its cells. That is
one weight for all the bands of a level of the undecimated Haar frame, so no direction is favoured.
"""

from __future__ import annotations

from collections.abc import Sequence

from .arrays import Array
from .dispatch import kernels
from .stopwatch import counts_as


@counts_as("preconditioner")
def soften(
    x: Array,
    thresholds: Sequence[float],
    guide: Array = None,
    mix: float = 0.0,
    variance: Array = None,
) -> Array:
    """Return `x` with its edges shrunk by one of `thresholds` at each level.

    `mix` times the e of `guide` counts for `x` too, and `variance` divides e at each point.
    """
    return kernels("edges", x).soften(x, thresholds, guide, mix, variance)
