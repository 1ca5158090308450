"""The step of the proximal loop: FISTA (Beck and Teboulle, 2009) with no step size to choose.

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
from ...backend.vectors import combine, copied, inner
from ..health import require_finite
from .objective import Objective, Point, Value
from .proximal_maps import ProximalMap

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


class Step(NamedTuple):
    """From y, where the gradient is g, to a proximal point, which has this value."""

    y: Point
    g: Array
    new: Point
    value: Value
    #: About what it has gained; and the gap that the sweeps have left.
    gain: float
    inner_gap: float
    #: The share of g that the penalty does not take up.
    left: float


class Fista:
    """The state after step k. A change of F below `negligible` is rounding."""

    last: Step

    def __init__(self, objective: Objective, negligible: float) -> None:
        task, x, loss = objective.task, objective.start(), objective.loss
        self._task, self._objective, self._negligible = task, objective, negligible
        self._is_fixed = isinstance(task.settings.regularization, float)
        self.map, is_zero = ProximalMap(objective, x), not arrays.namespace(x).any(x != 0)
        self._y = self.here = Point(x, 0 * task.b if is_zero else copied(task.A.matvec(x)))
        totals, (penalty,) = objective.summed(loss.sums(self._y.Ax), [self.map.penalty_at(x)])
        #: The value at x.
        self.value = Value(totals, float(penalty))
        #: The curvature, FISTA's t, and the λ of the stage.
        self.c, self._t, self.stage = 0.0, 1.0, 0.0
        #: Each entry's step length times c, and its last move.
        self._lengths: Any = 1.0 + 0 * abs(x) if self.map.is_by_entry else 1.0
        self._move = 0 * x

    def step(self, lam: float) -> None:
        """Take a step for `lam`, or for the larger λ of the stage."""
        A, loss, y = self._task.A, self._objective.loss, self._y
        slope, curvature = loss.derivatives(y.Ax)
        g = copied(A.rmatvec(slope))
        if not self.c:
            self._begin(g, curvature, lam)
        elif self.last.left <= STAGE_END:
            self.stage *= FALL
        c, stage = self.c, max(self.stage, lam)
        x = self.map(_stepped(y.x, g, self._lengths, 1 / c), stage, c, self._lengths)
        new = Point(x, copied(A.matvec(x)))
        d, pull, change = self._moves(x)
        # What a bound takes up of g says nothing of whether λ is right.
        bounds = None if self._is_fixed else self._task.settings.bounds
        free = _within(g, x, *bounds) if bounds else g
        totals, (dd, onward, pulls, gg, penalty, inner_gap) = self._objective.summed(
            [*loss.sums(new.Ax), loss.bend(new.Ax, y.Ax)],
            [*(inner(pull, v) for v in (d, change, pull)), inner(free, free), *self.map.sums(x)],
        )
        require_finite(gg + dd, "the adjoint of A (rmatvec)")
        require_finite(totals[1], "the product with A (matvec)")
        value, left = Value(totals[:-1], float(penalty)), c * math.sqrt(pulls / gg) if gg else 0.0
        self.last = Step(y, g, new, value, c * dd / 2, c * inner_gap, left)
        self.map.adapt(inner_gap, dd)
        overshoots = self._curvature(totals[-1], dd) > UNSTABLE * c
        if overshoots and value.at(stage) > UNSTABLE * abs(self.value.at(stage)):
            self._y, self._t = self.here, 1.0
        else:
            self._extrapolate(change, restart=onward < 0)

    def _moves(self, x: Array) -> tuple[Array, Array, Array]:
        """Return d = x⁺ − y, d over the step lengths, and x⁺ − x. Learn the lengths from d."""
        y, here = self._y.x, self.here.x
        if not self.map.is_by_entry:
            return (d := combine(1.0, x, -1.0, y)), d, combine(1.0, x, -1.0, here)
        self._move, pull, change, self._lengths = _moved(x, y, here, self._move, self._lengths)
        return self._move, pull, change

    def _begin(self, g: Array, curvature: Array, lam: float) -> None:
        """Measure the first curvature, and choose the first stage."""
        objective, term, xp = self._objective, self.map.exact, arrays.namespace(g)
        require_finite(size := self._task.X.norm(g), "the adjoint of A (rmatvec)")
        along = g / size if size else xp.ones_like(g) / math.sqrt(g.shape[0])
        self.c = objective.curvature_along(along, curvature) or 1.0
        self._least_c = self._task.accuracy * self.c
        is_staged = lam and self._is_fixed and len(objective.terms) == 1
        if is_staged and term and term.p == 1 and not term.own:
            # Only what the bounds let x follow counts, or a warm start would be lost.
            x = self.here.x
            free = self.c * (x - objective.within_bounds(x - g / self.c))
            slopes = xp.sqrt(term.squares(free)) / term.factors
            self.stage = FALL * float(xp.max(xp.where(xp.isfinite(slopes), slopes, 0.0)))

    def _curvature(self, bend: float, dd: float) -> float:
        """Set c from the last move, and return that move's curvature."""
        c = self.c
        if not dd or max(bend, c * dd) <= 100 * self._negligible:  # It shows only rounding.
            return c
        if (seen := float(bend / dd)) > TOLERATED * c:
            self.c = max(seen, GROWTH * c)
        else:
            self.c = max(DECAY * c, min(seen, c), self._least_c)
        return seen

    def _extrapolate(self, change: Array, *, restart: bool) -> None:
        new, t = self.last.new, 1.0 if restart else self._t
        self._t = (1 + math.sqrt(1 + 4 * t * t)) / 2
        beta = (t - 1) / self._t
        Ay = combine(1.0, new.Ax, beta, combine(1.0, new.Ax, -1.0, self.here.Ax))
        self._y = Point(combine(1.0, new.x, beta, change), Ay)
        self.here, self.value = new, self.last.value


@fused
def _within(m: Any, g: Array, x: Array, low: Array, high: Array) -> Array:
    """Return `g` where no bound holds x."""
    return m.where(m.minimum(x - low, high - x) > 0, g, 0.0)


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
