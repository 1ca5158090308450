"""The proximal loop as a stage of a solve: what it takes, its answer, and its stop."""

from __future__ import annotations

import math

from ...backend.arrays import Array, numbers
from ...backend.spaces import LOCAL
from ...backend.vectors import inner
from ..optimality import ROUNDINGS
from ..result import StopReason
from .blur_metric import BlurMetric
from .fista import STAGE_END, Fista
from .local_model import BALANCE, FAR_OFF, FIRST_LOOK, LocalModel, Looks
from .losses import Squares
from .minimization import Minimization
from .objective import Objective, Value
from .penalties import Differences, Orthonormal, Penalty
from .variables import in_coefficients, on_scaled_columns

#: Near the end, the gap is computed every so many steps.
PROOF_EVERY = 3
#: It is waited for while doubling the steps halves it, and for so many steps of rest at least.
PATIENCE = 40
#: A solve that has not ended after so many steps is worth the products that size up the columns.
SCALING_STEP = 50
#: The end is far off if F has fallen by this share in the last quarter of the steps.
STILL_FALLING = 0.01


def is_chosen(objective: Objective) -> bool:
    """Say whether the proximal loop takes the objective, and not the subspace method."""
    goal, terms, settings = objective.goal, objective.terms, objective.task.settings
    if not goal.leaves_choice:
        return goal.method != "subspace"
    if type(objective.loss) is not Squares or not goal.has_proximal_maps:
        return False
    if settings.regularization == 0:
        return False
    if len(terms) > 1:
        return any(term.p == 1 for term in terms)
    term, is_blur = terms[0], BlurMetric.suits(objective.task.given, terms[0])
    if isinstance(term, Differences) and settings.bounds is not None and not is_blur:
        return term.p == 1 and isinstance(settings.regularization, float)
    return term.p == 1 and type(term) in (Penalty, Orthonormal)


class Proximal(Minimization):
    """The steps of `Fista`. It ends as `INEXACT` where another method should take over."""

    name = "the proximal loop"

    def __init__(self, objective: Objective, solved: StopReason = StopReason.MINIMIZED) -> None:
        super().__init__(objective := in_coefficients(objective), solved)
        self._begins_at(Value(objective.summed(objective.loss.sums(0 * self.task.b), [])[0], 0.0))
        first = min(max(self.task.A.shape[1], 2 * SCALING_STEP), FIRST_LOOK[1])
        self._looks, self._next_check = Looks(first if self.task.rtol else math.inf), 0.0
        self._hands_over = objective.goal.leaves_choice
        #: The λ of the last step, and the lower bounds on its F, by the steps that found them.
        self._taken, self._lower = self._lam, dict[int, float]()
        self._start(objective)

    def _start(self, objective: Objective) -> None:
        self.task, self._objective = objective.task, objective
        self._fista = Fista(objective, self._negligible)
        #: The answer so far, and its value.
        self._x, self._value = self._fista.here.x, self._fista.value

    @property
    def x(self) -> Array:
        """The answer so far."""
        return self._x

    @property
    def gap(self) -> float | None:
        """How far F may be above its minimum, in the user's units."""
        if self._values and self.task.B is LOCAL:  # Other ranks may have left.
            self._prove()
        gap = self._value.at(self._taken) - max(self._lower.values(), default=-math.inf)
        return max(gap, 0.0) * self._objective.units.objective if self._lower else None

    def _advance(self, lam: float) -> tuple[Value, StopReason | None]:
        k, search = len(self._values) + 1, self._search
        if k == SCALING_STEP + 1 and (scaled := on_scaled_columns(self._objective, self.x)):
            self._start(scaled)
        fista = self._fista
        fista.step(lam)
        self._keep(lam)
        residual_norm = self._objective.loss.adapt(fista.value.totals)
        error = search.error(residual_norm) if search else 0.0
        reason = (fista.stage <= lam and self._verdict()) or self._look()
        if search and (fista.last.left <= STAGE_END * error or self._rests()):
            self._lam = search.after_stage(lam, k)
        return self._value, reason

    def _keep(self, lam: float) -> None:
        """Make the best point so far the answer; or the last, if F changes or is not known."""
        goal = self._objective.goal
        self._values.append(reached := self._fista.value.at(lam))
        if self._search or goal.has_prox or goal.loss == "huber" or reached <= self._value.at(lam):
            self._x, self._value = self._fista.here.x, self._fista.value
        if lam != self._taken:
            self._taken, self._lower = lam, {}

    def _prove(self) -> None:
        """Bound F from below, by the dual point that the last step has made."""
        loss, k, (y, g, new, value, *_) = self._objective.loss, len(self._values), self._fista.last
        if type(loss) is not Squares or k in self._lower:
            return
        if found := self._fista.map.conjugates(new.x, g, self._taken):
            share, of_terms = found
            # ½ ‖w (A x − b) − s w (A y − b)‖² is the loss's own part of the gap.
            of_loss = self._objective.summed(loss.sums(new.Ax - share * (y.Ax - loss.b)), [])[0][0]
            self._lower[k] = float(value.totals[0] - of_loss - of_terms)

    def _verdict(self) -> StopReason | None:
        """Return the reason to stop: a proof; or rest, where no proof is to be had."""
        task, k, value = self.task, len(self._values), self._value.at(self._taken)
        allowed = task.rtol * abs(value) + self._negligible
        is_last, is_met = k == task.settings.max_iterations, not self._search or self._search.is_met
        is_near = task.rtol and is_met and self._fista.last.gain <= allowed
        if is_last or (is_near and k % PROOF_EVERY == 0):
            self._prove()
        if not task.rtol:
            return None
        gap = value - max(self._lower.values(), default=-math.inf)
        if is_met and gap <= allowed:
            return StopReason.MINIMIZED
        if self._search and not is_met:
            return StopReason.NO_DISCREPANCY if self._search.is_hopeless and self._rests() else None
        if self._rests():
            earlier = (bound for step, bound in self._lower.items() if step <= k // 2)
            has_halved = gap < (value - max(earlier, default=-math.inf)) / 2
            if self._lower and not is_last and (has_halved or not self._rests(PATIENCE)):
                return None  # The proof is on its way.
            return StopReason.MINIMIZED if abs(value) <= self._negligible else self._at_rest()
        return None

    def _at_rest(self) -> StopReason | None:
        """Tell a minimum from a loop that only waits, as under one very large curvature."""
        k, share = len(self._values), BALANCE * self.task.rtol**0.5
        doubt, is_rounding = self._doubt()
        if doubt > (1 if is_rounding else share) or k < self._next_check:
            return StopReason.INEXACT if doubt > 1 and (self._hands_over or is_rounding) else None
        self._next_check = 1.25 * k
        if self._is_balanced(share):
            return StopReason.MINIMIZED
        return StopReason.INEXACT if self._hands_over or is_rounding else None

    def _doubt(self) -> tuple[float, bool]:
        """Return the share of F that a move as long as x could gain, and whether by rounding alone.

        Where a term's value is not known, ⟨g, x⟩ has about its size.
        """
        _, g, new, value, _, inner_gap, _ = self._fista.last
        slope = self.task.X.norm(self._fista.map.left_of(g))
        size, scale = self.task.X.norm(new.x), abs(value.at(self._taken))
        if not self._objective.is_known:
            scale += abs(numbers(inner(g, new.x))[0])
        doubt = (slope * size + inner_gap) / (scale + self._negligible or 1.0)
        rounding = ROUNDINGS * self.task.accuracy * self._fista.c * size
        return doubt, slope <= rounding and inner_gap <= rounding * size

    def _look(self) -> StopReason | None:
        """Now and then, give up if the end is far off, and another method may take over."""
        values, k = self._values, len(self._values)
        if not self._hands_over or not self._looks.is_due(k):
            return None
        lags = self._search.is_far if self._search else self._fista.stage > self._lam
        is_far = lags or self._doubt()[0] > 1
        if k >= FIRST_LOOK[1] and not is_far:
            falls = not self._search and values[3 * k // 4] > (1 + STILL_FALLING) * values[-1]
            is_far = falls or not self._is_balanced(FAR_OFF)
        return StopReason.INEXACT if is_far else None

    def _is_balanced(self, share: float) -> bool:
        descent = -self._fista.map.left_of(self._fista.last.g)
        model = LocalModel(self._objective, self._fista.last.new.x, 0.0, 1.0, descent)
        return model.is_balanced(share, beyond_rounding=True)
