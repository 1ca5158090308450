"""The record of one tile's restoration."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ...solvers.result import StopReason

#: A residual that stalls at more than this many times the noise is one the model cannot explain.
UNEXPLAINED = 1.5
#: In order of how much they matter; of several tiles or channels, the first that occurs is told.
SEVERITY = (
    StopReason.STALLED,
    StopReason.PRECONDITIONER_NOT_POSITIVE,
    StopReason.NO_PARAMETER,
    StopReason.MAX_ITERATIONS,
    StopReason.SETTLED,
    StopReason.NO_GAIN,
    StopReason.COMPLETED,
    StopReason.DISCREPANCY,
    StopReason.ROUNDED,
    StopReason.INEXACT,
    StopReason.BREAKDOWN,
    StopReason.CONVERGED,
)

#: Is told which share of the work is done, from 0 to 1.
Progress = Callable[[float], object]


def unreported(share: float) -> None:
    """Take no notice of the progress."""


@dataclass
class Convergence:
    """How a restoration went."""

    #: After each step, the RMS residual in units of the noise.
    residuals: list[float] = field(default_factory=list)
    reason: StopReason = StopReason.DISCREPANCY
    #: How many pixels were left out as defects, and as gaps.
    defects: int = 0
    border: int = 0
    #: For `check`: of some blocks, what they were like before and after.
    blocks: list[np.ndarray] = field(default_factory=list)
    #: The light of the image and of the result, if the PSF reaches far beyond the frame.
    light: np.ndarray = field(default_factory=lambda: np.zeros(2))


def merged(records: list[Convergence]) -> Convergence:
    """Return one record for several: the most serious reason, and the RMS of the residuals."""
    curves = [convergence.residuals for convergence in records if convergence.residuals]
    residuals = [
        math.sqrt(sum(curve[min(k, len(curve) - 1)] ** 2 for curve in curves) / len(curves))
        for k in range(max(map(len, curves), default=0))
    ]
    return Convergence(
        residuals,
        min((convergence.reason for convergence in records), key=SEVERITY.index),
        sum(convergence.defects for convergence in records),
        sum(convergence.border for convergence in records),
        [blocks for convergence in records for blocks in convergence.blocks],
        np.sum([convergence.light for convergence in records], axis=0),
    )
