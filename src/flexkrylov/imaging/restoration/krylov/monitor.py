"""Recording the residuals of a solve, and ending one that has nothing left to gain."""

from __future__ import annotations

from dataclasses import dataclass, field

from ....backend import arrays
from ....backend.vectors import norm
from ....solvers.result import Iterate, StopReason
from ..convergence import UNEXPLAINED, Progress

#: Fitting mere noise lowers χ² by about this much a step for each lit pixel, up to this step, and
#: by less and less after it.
NOISE_GAIN, NOISE_GAIN_UNTIL = 0.2, 10
#: The residual has stalled if this many steps have lowered it by less than a share, which is
#: small near the noise level, where the last gains are, and larger far from it.
STALL_STEPS = 10
STALL_NEAR, STALL_FAR = 5e-4, 0.03


@dataclass
class Monitor:
    """The solver's callback."""

    noise_norm: float
    #: Is told the number of each step.
    progress: Progress
    hybrid: bool
    #: For a sparse fit, the χ² of a residual as large as `noise_norm`.
    chi_square: float | None
    residuals: list[float] = field(default_factory=list)
    #: Why it stopped the solve, if it did.
    reason: StopReason | None = None

    def __call__(self, iterate: Iterate) -> bool:
        """Record a step, and say whether to stop."""
        self.residuals.append(now := iterate.residual_norm / self.noise_norm)
        self.progress(iterate.iteration)
        if self._fits_noise(iterate) or self._has_stalled():
            self.reason = StopReason.STALLED if now > UNEXPLAINED else StopReason.NO_GAIN
        return self.reason is not None

    def _has_stalled(self) -> bool:
        now = self.residuals[-1]
        held = self.hybrid and now < UNEXPLAINED  # By the penalty, and not by a stall.
        if len(self.residuals) <= STALL_STEPS or held:
            return False
        least = STALL_NEAR if 1 / UNEXPLAINED < now < UNEXPLAINED else STALL_FAR
        return now > (1 - least) * self.residuals[-1 - STALL_STEPS]

    def _fits_noise(self, iterate: Iterate, steps: int = 3) -> bool:
        """Say whether the last `steps` gained no more than noise would; they break up stars.

        Unlike the noise level, this test survives an error of a few per cent in its estimate.
        """
        if self.chi_square is None or (k := iterate.iteration) <= steps:
            return False
        xp = arrays.namespace(iterate.x)
        lit = (float(xp.sum(abs(iterate.x))) / (norm(iterate.x) or 1.0)) ** 2
        gain = self.chi_square * (self.residuals[-1 - steps] ** 2 - self.residuals[-1] ** 2) / steps
        return gain < NOISE_GAIN * lit * min(1, NOISE_GAIN_UNTIL / k)
