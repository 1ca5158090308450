"""The record of one tile's restoration, and the watch on its residual."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from ...solvers.result import StopReason

#: A residual that stalls at more than this many times the noise is one the model cannot explain.
UNEXPLAINED = 1.5
#: In order of how much they matter; of several tiles or channels, the first that occurs is told.
SEVERITY = (
    StopReason.STALLED,
    StopReason.PRECONDITIONER_NOT_POSITIVE,
    StopReason.MAX_ITERATIONS,
    StopReason.SETTLED,
    StopReason.DISCREPANCY,
    StopReason.BREAKDOWN,
    StopReason.CONVERGED,
)

#: Is told which share of the work is done, from 0 to 1.
Progress = Callable[[float], object]


@dataclass
class Tally:
    """How a restoration went."""

    #: After each step, the RMS residual in units of the noise.
    residuals: list[float] = field(default_factory=list)
    reason: StopReason = StopReason.DISCREPANCY


def stall_reason(residual: float) -> StopReason:
    """Return what it means that the residual has stopped falling at this multiple of the noise."""
    return StopReason.STALLED if residual > UNEXPLAINED else StopReason.SETTLED


def merged(tallies: list[Tally]) -> Tally:
    """Return one tally for several: the most serious reason, and the RMS of the residuals."""
    curves = [tally.residuals for tally in tallies if tally.residuals]
    residuals = [
        math.sqrt(sum(curve[min(k, len(curve) - 1)] ** 2 for curve in curves) / len(curves))
        for k in range(max(map(len, curves), default=0))
    ]
    return Tally(residuals, min((tally.reason for tally in tallies), key=SEVERITY.index))
