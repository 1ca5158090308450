"""The subspace method as a stage of a solve: its smoothing, and its stop."""

from __future__ import annotations

from ...backend.arrays import Array
from ..result import StopReason
from .local_model import Check
from .minimization import LEAST_WINDOW, Minimization
from .objective import Objective, Value
from .subspace import Descent

#: ε falls by this factor a step; more slowly while the smoothing costs less than so many steps
#: gain.
SMOOTHING_DECAY, PACE = 0.85, 20.0
#: The objective at x must be within this many tolerances of that at the best feasible point.
APART = 10.0
#: A fall of log λ is weighted by this power of the penalty's gradient over the loss's, up to 1.
#: Where that is small, it is not λ that keeps the residual up, but the lack of steps.
FELT = 16


class Reweighting(Minimization):
    """The steps of `Descent`, or Newton's where `Check` calls for them."""

    name = "the subspace method"

    def __init__(self, objective: Objective, solved: StopReason = StopReason.MINIMIZED) -> None:
        super().__init__(objective, solved)
        self._descent = Descent(objective, self._lam)
        self._check = Check(objective, self._descent)
        self._begins_at(self._descent.value)

    @property
    def x(self) -> Array:
        """The answer so far."""
        return self._descent.best.x

    def _advance(self, lam: float) -> tuple[Value, StopReason | None]:
        descent, reason = self._descent, None
        self._check.step(lam)
        self._values.append((value := descent.value).at(lam))
        if not self._has_lowered_the_smoothing() and self._is_steady():
            exact = value.at(lam) <= self._negligible
            reason = StopReason.MINIMIZED if exact else self._check.verdict(lam)
        else:
            self._check.look(len(self._values), lam)
        residual_norm = self._objective.loss.adapt(descent.leading.totals)
        if self._search:
            self._search.error(residual_norm)
            following = self._search.after_step(lam)
            felt = 1.0 if following >= lam else min(descent.penalty_share(), 1.0) ** FELT
            self._lam = lam * (following / lam) ** felt
        return value, reason

    def _has_lowered_the_smoothing(self) -> bool:
        """Lower it, unless what it may cost is within the tolerance."""
        descent, values = self._descent, self._values
        bias = self._lam * (descent.leading.smoothed_penalty - descent.leading.penalty)
        least = descent.smoothing <= 10 * self.task.accuracy
        if self._objective.penalty.p == 2 or least or bias <= self.task.rtol * values[-1]:
            return False
        gain = abs(values[-2:][0] - values[-1])
        descent.smoothing *= SMOOTHING_DECAY ** min(bias / (PACE * gain or bias), 1)
        return True

    def _is_steady(self) -> bool:
        # With bounds the best point moves in jumps. And it may rest while x is on its way.
        apart = abs(self._descent.leading.at(self._lam) - self._values[-1])
        if apart > APART * self.task.rtol * self._values[-1] + self._negligible:
            return False
        return self._rests(LEAST_WINDOW * (1 if self.task.settings.bounds is None else 2))
