"""Recording the residuals of a solve, and ending one that has nothing left to gain."""

from __future__ import annotations

from dataclasses import dataclass, field

from ....backend import arrays
from ....backend.vectors import norm
from ....solvers.result import Iterate, StopReason
from ..convergence import UNEXPLAINED, Progress

#: Fitting mere noise lowers χ² by about this much a step for each pixel that is free, up to this
#: step, and by less and less after it.
NOISE_GAIN, NOISE_GAIN_UNTIL = 0.23, 10
#: The residual has stalled if that many steps have lowered it by less than this share.
STALL = 0.03


@dataclass
class Monitor:
    """The solver's callback."""

    noise_norm: float
    #: Is told the number of each step.
    progress: Progress
    hybrid: bool
    #: The χ² of a residual as large as `noise_norm`.
    chi_square: float
    #: How many pixels are free to fit the noise; None for those of a sparse x that are lit.
    free: float | None
    residuals: list[float] = field(default_factory=list)
    #: Why it stopped the solve, if it did.
    reason: StopReason | None = None

    def __call__(self, iterate: Iterate) -> bool:
        """Record a step, and say whether to stop."""
        self.residuals.append(now := iterate.residual_norm / self.noise_norm)
        self.progress(iterate.iteration)
        is_near = now < UNEXPLAINED  # Then a hybrid solve is held by its penalty.
        if self._fits_noise(iterate) or (not is_near and self._has_stalled()):
            self.reason = StopReason.NO_GAIN if is_near else StopReason.STALLED
        return self.reason is not None

    def _has_stalled(self) -> bool:
        earlier = self.residuals[:-NOISE_GAIN_UNTIL]
        return bool(earlier) and self.residuals[-1] > (1 - STALL) * earlier[-1]

    def _fits_noise(self, iterate: Iterate, steps: int = 3) -> bool:
        """Say whether the last `steps` gained no more than noise would.

        Unlike the noise level, this test survives an error of some per cent in its estimate.
        """
        if self.hybrid or (k := iterate.iteration) <= steps:
            return False
        xp, free = arrays.namespace(iterate.x), self.free
        if free is None:
            free = (float(xp.sum(abs(iterate.x))) / (norm(iterate.x) or 1.0)) ** 2
        gain = self.chi_square * (self.residuals[-1 - steps] ** 2 - self.residuals[-1] ** 2) / steps
        return gain < NOISE_GAIN * free * min(1, NOISE_GAIN_UNTIL / k)
