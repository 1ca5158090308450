"""The proximal loop: FISTA (Beck and Teboulle, 2009) with no step size to choose.

    g = Aᴴ loss′(A y),    x⁺ = prox(y − g / c),    y⁺ = x⁺ + β (x⁺ − x).

A y⁺ is combined from A x⁺ and A x, so a step makes one product each way. The curvature c is read
from the moves themselves. The momentum β restarts where it leads uphill (O'Donoghue and Candès,
2015). A small λ is reached in stages, each of which starts from the last.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.compiler.fusion import fused
from ...backend.spaces import LOCAL
from ...backend.vectors import combine, copied, inner
from ..health import require_finite
from ..result import StopReason
from .blur_metric import BlurMetric
from .local_model import BALANCE, FAR_OFF, FIRST_LOOK, LocalModel, Looks
from .losses import Squares
from .minimization import Minimization
from .objective import Objective, Point, Value
from .penalties import Differences, Orthonormal, Penalty
from .proximal_maps import ProximalMap
from .variables import in_coefficients, on_scaled_columns

#: c falls by this factor a step, down to the curvature of the last move. If that was more than so
#: many times c, it grows by this factor at least.
DECAY, TOLERATED, GROWTH = 0.93, 1.3, 1.5
#: A move is taken back if its curvature is so many times c, and it makes F so many times larger.
UNSTABLE = 2.0
#: A stage's λ is this share of the last. It ends once the penalty takes up all but this share of g.
FALL, STAGE_END = 0.1, 0.2
#: An entry's own step length grows while its moves agree, and else falls back to 1 / c: at this
#: rate, above this correlation, and up to so many times that.
LEARNING, AGREEMENT, LONGEST = 0.1, 0.3, 8.0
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
    if goal.method != "auto" or goal.has_prox:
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


class Step(NamedTuple):
    """From y, where the gradient is g, to a proximal point, which has this value."""

    y: Point
    g: Array
    new: Point
    value: Value


class Proximal(Minimization):
    """The state after step k."""

    name = "the proximal loop"

    def __init__(self, objective: Objective, solved: StopReason = StopReason.MINIMIZED) -> None:
        super().__init__(objective := in_coefficients(objective), solved)
        self._begins_at(Value(objective.summed(objective.loss.sums(0 * self.task.b), [])[0], 0.0))
        self._looks = Looks(FIRST_LOOK[1] if self.task.rtol else math.inf)
        #: The λ of the last step, and the lower bounds on its F, by the steps that found them.
        self._taken, self._lower = self._lam, dict[int, float]()
        self._start(objective)

    def _start(self, objective: Objective) -> None:
        task, x, loss = objective.task, objective.start(), objective.loss
        self.task, self._objective, self._map = task, objective, ProximalMap(objective, x)
        is_zero = not arrays.namespace(x).any(x != 0)
        self._y = self._here = Point(x, 0 * task.b if is_zero else copied(task.A.matvec(x)))
        totals, (penalty,) = objective.summed(loss.sums(self._y.Ax), [self._map.penalty_at(x)])
        #: The value at x; and the answer so far, with its value.
        self._reached = self._value = Value(totals, float(penalty))
        self.x = x
        #: The curvature, FISTA's t, and the λ of the stage.
        self._c, self._t, self._stage = 0.0, 1.0, 0.0
        #: Each entry's step length times c, and its last move.
        self._lengths: Any = 1.0 + 0 * abs(x) if self._map.is_by_entry else 1.0
        self._move = 0 * x

    @property
    def gap(self) -> float | None:
        """How far F may be above its minimum, in the user's units."""
        if self._values and self.task.B is LOCAL:  # Other ranks may have left.
            self._prove()
        gap = self._value.at(self._taken) - max(self._lower.values(), default=-math.inf)
        return max(gap, 0.0) * self._objective.units.objective if self._lower else None

    def _advance(self, lam: float) -> tuple[Value, StopReason | None]:
        if len(self._values) == SCALING_STEP and (
            scaled := on_scaled_columns(self._objective, self.x)
        ):
            self._start(scaled)
        A, loss, y, here = self.task.A, self._objective.loss, self._y, self._here
        slope, curvature = loss.derivatives(y.Ax)
        g = copied(A.rmatvec(slope))
        if not self._c:
            self._begin(g, curvature)
        c, stage = self._c, max(self._stage, lam)
        x = self._map(_stepped(y.x, g, self._lengths, 1 / c), stage, c, self._lengths)
        new = Point(x, copied(A.matvec(x)))
        d, pull, change = self._moves(x)
        totals, (dd, onward, pulls, gg, penalty, inner_gap) = self._objective.summed(
            [*loss.sums(new.Ax), loss.bend(new.Ax, y.Ax)],
            [*(inner(pull, v) for v in (d, change, pull)), inner(g, g), *self._map.sums(x)],
        )
        require_finite(gg, "the adjoint of A (rmatvec)")
        require_finite(totals[1], "the product with A (matvec)")
        self._last = Step(y, g, new, value := Value(totals[:-1], float(penalty)))
        self._map.adapt(inner_gap, dd)
        overshoots = self._curvature(totals[-1], dd) > UNSTABLE * c
        if overshoots and value.at(stage) > UNSTABLE * abs(self._reached.at(stage)):
            self._y, self._t = here, 1.0
        else:
            self._extrapolate(change, restart=onward < 0)
        self._keep(lam)
        # The share of g that the penalty does not take up.
        left = c * math.sqrt(pulls / gg) if gg else 0.0
        residual_norm = loss.adapt(self._reached.totals)
        is_settled = left <= STAGE_END * (self._search.error(residual_norm) if self._search else 1)
        if self._search and not self._search.is_met and self._rests():
            is_settled = True
        reason = (stage == lam and self._verdict(c * dd / 2)) or self._look()
        if is_settled:
            self._stage *= FALL
            self._lam = self._search.after_stage(lam, len(self._values)) if self._search else lam
        return self._value, reason

    def _moves(self, x: Array) -> tuple[Array, Array, Array]:
        """Return d = x⁺ − y, d over the step lengths, and x⁺ − x. Learn the lengths from d."""
        y, here = self._y.x, self._here.x
        if not self._map.is_by_entry:
            return (d := combine(1.0, x, -1.0, y)), d, combine(1.0, x, -1.0, here)
        self._move, pull, change, self._lengths = _moved(x, y, here, self._move, self._lengths)
        return self._move, pull, change

    def _begin(self, g: Array, curvature: Array) -> None:
        """Measure the first curvature, and choose the first stage."""
        objective, term, xp = self._objective, self._map.exact, arrays.namespace(g)
        require_finite(size := self.task.X.norm(g), "the adjoint of A (rmatvec)")
        along = g / size if size else xp.ones_like(g) / math.sqrt(g.shape[0])
        self._c = objective.curvature_along(along, curvature) or 1.0
        self._least_c = self.task.accuracy * self._c
        is_sparse = term and len(objective.terms) == 1 and term.p == 1 and not term.own
        if term and is_sparse and self._lam and not self._search:
            # Only what the bounds let x follow counts, or a warm start would be lost.
            free = self._c * (self.x - objective.within_bounds(self.x - g / self._c))
            slopes = xp.sqrt(term.squares(free)) / term.factors
            self._stage = FALL * float(xp.max(xp.where(xp.isfinite(slopes), slopes, 0.0)))

    def _curvature(self, bend: float, dd: float) -> float:
        """Set c from the last move, and return that move's curvature."""
        c = self._c
        if not dd or max(bend, c * dd) <= 100 * self._negligible:  # It shows only rounding.
            return c
        if (seen := float(bend / dd)) > TOLERATED * c:
            self._c = max(seen, GROWTH * c)
        else:
            self._c = max(DECAY * c, min(seen, c), self._least_c)
        return seen

    def _extrapolate(self, change: Array, *, restart: bool) -> None:
        new, t = self._last.new, 1.0 if restart else self._t
        self._t = (1 + math.sqrt(1 + 4 * t * t)) / 2
        beta = (t - 1) / self._t
        Ay = combine(1.0, new.Ax, beta, combine(1.0, new.Ax, -1.0, self._here.Ax))
        self._y = Point(combine(1.0, new.x, beta, change), Ay)
        self._here, self._reached = new, self._last.value

    def _keep(self, lam: float) -> None:
        """Make the best point so far the answer; or the last, if F changes or is not known."""
        goal = self._objective.goal
        self._values.append(reached := self._reached.at(lam))
        if self._search or goal.has_prox or goal.loss == "huber" or reached <= self._value.at(lam):
            self.x, self._value = self._here.x, self._reached
        if lam != self._taken:
            self._taken, self._lower = lam, {}

    def _prove(self) -> None:
        """Bound F from below, by the dual point that the last step has made."""
        loss, k, (y, g, new, value) = self._objective.loss, len(self._values), self._last
        if type(loss) is not Squares or k in self._lower:
            return
        if found := self._map.conjugates(new.x, g, self._taken):
            share, of_terms = found
            # ½ ‖w (A x − b) − s w (A y − b)‖² is the loss's own part of the gap.
            of_loss = self._objective.summed(loss.sums(new.Ax - share * (y.Ax - loss.b)), [])[0][0]
            self._lower[k] = float(value.totals[0] - of_loss - of_terms)

    def _verdict(self, gain: float) -> StopReason | None:
        """Return the reason to stop: a proof; or rest, where no proof is to be had."""
        task, k, value = self.task, len(self._values), self._value.at(self._taken)
        allowed = task.rtol * abs(value) + self._negligible
        is_last, is_met = k == task.settings.max_iterations, not self._search or self._search.is_met
        if is_last or (task.rtol and is_met and gain <= allowed and k % PROOF_EVERY == 0):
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
            share = BALANCE * task.rtol**0.5
            if self._lower and gap > share * value:  # So wide a gap calls for a closer look.
                share /= BALANCE**2
            if abs(value) <= self._negligible or self._is_balanced(share):
                return StopReason.MINIMIZED
            return StopReason.INEXACT
        return None

    def _look(self) -> StopReason | None:
        """Now and then, give up if the end is far off, and another method may take over."""
        goal, values = self._objective.goal, self._values
        if goal.method != "auto" or goal.has_prox or not self._looks.is_due(len(values)):
            return None
        falls = not self._search and values[3 * len(values) // 4] > (1 + STILL_FALLING) * values[-1]
        return StopReason.INEXACT if falls or not self._is_balanced(FAR_OFF) else None

    def _is_balanced(self, share: float) -> bool:
        descent = -self._map.left_of(self._last.g)
        model = LocalModel(self._objective, self._last.new.x, 0.0, 1.0, descent)
        return model.is_balanced(share, beyond_rounding=True)


@fused
def _stepped(_: Any, y: Array, g: Array, lengths: Any, step: float) -> Array:
    return y - g * (lengths * step)


@fused
def _moved(
    m: Any, x: Array, y: Array, before: Array, last: Array, lengths: Array
) -> tuple[Array, Array, Array, Array]:
    d = x - y
    both = m.abs2(d) + m.abs2(last)
    correlation = m.where(both > 0, 1 - m.abs2(d - last) / both, 0.0)
    learnt = lengths * (1 + LEARNING * (correlation - AGREEMENT))
    return d, d * (1 / lengths), x - before, m.minimum(m.maximum(learnt, 1.0), LONGEST)
