"""The least-squares problem that the objective is near x: the check of a minimum, and its remedy.

With the loss's slope s and curvature C, and the penalty's weights W, the objective at x + z is

    ½ ‖K z − r‖² and a constant,    K = [√C A; √W L],    r = −[s / √C; √W L x].

An objective that rests may only be waiting, where the columns or the rows of A differ greatly in
size. At a minimum the terms of each entry of the gradient Kᴴ r cancel, whatever their size. Where
they do not, the z that solves this problem is Newton's step.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.vectors import at_least, multiply
from ...operators.protocol import Products, with_scaled_columns, with_scaled_rows
from ..cycles import Cycles
from ..driver import Run
from ..methods.faflsqr import FaFLSQR
from ..optimality import PROBES, ROUNDINGS, Columns
from ..result import StopReason
from ..settings import Settings
from ..tikhonov import rank_share, with_rows
from .objective import Objective
from .subspace import Descent

#: The solve for a step takes at most so many steps, and stores at most so many numbers.
MAX_STEPS, MAX_STORED = 100, 1 << 24
#: An entry whose bound leaves it less than this share of its own best step is held there.
HELD = 1e-3
#: At a minimum the gradient is at most this times √rtol of its terms. Ordinary solves end below 3.
BALANCE = 10.0
#: A solve that does not rest is looked at too, after about the steps that Newton's would cost: as
#: many as x has entries, within these limits. It is far off if the gradient is this share.
FIRST_LOOK, FAR_OFF = (50, 400), 0.3


class LocalModel:
    """K and r at a point, from true products. An entry that a bound holds there takes no part."""

    def __init__(
        self, objective: Objective, x: Array, lam: float, epsilon: float, descent: Array = None
    ) -> None:
        """`descent` stands in for Kᴴ r."""
        task, penalty, xp = objective.task, objective.penalty, arrays.namespace(x)
        slope, curvature = objective.loss.derivatives(task.A.matvec(x))
        root = xp.ones_like(abs(slope)) if curvature is None else xp.sqrt(curvature)
        squares = penalty.squares(Lx := penalty.centered(penalty.forward(x)))
        share = xp.sqrt(penalty.weights(squares, lam, epsilon)) * rank_share(task)
        above = with_scaled_rows(task.A, root)
        below = Products(
            (Lx.shape[0], x.shape[0]),
            lambda z: penalty.weighted(penalty.forward(z), share),
            lambda u: penalty.adjoint(penalty.weighted(u, share)),
        )
        r = -xp.concat([slope / xp.where(root > 0, root, 1.0), penalty.weighted(Lx, share)])
        self._task = task.beside(K := with_rows(task, above, below), r, Settings())
        self._rows, self._columns = task.A.shape[0], Columns(self._task)
        self._descent = K.rmatvec(r) if descent is None else descent
        self._x, self._bounds, self._penalty = x, task.settings.bounds, penalty
        #: The most that each group of the lower r can be, for a slope that the penalty has.
        self._longest = share * xp.sqrt(squares + epsilon**2)

    def _norms(self, count: int) -> Array:
        norms, xp = self._columns.norms(count), arrays.namespace(self._x)
        return xp.where(norms > 0, norms, 1.0)

    def _free(self, norms: Array) -> Array:
        """Return 1 where an entry has room for its own best step, and less near a bound."""
        xp = arrays.namespace(norms)
        if self._bounds is None:
            return xp.ones_like(norms)
        step = abs(self._descent) / norms / norms
        room = xp.where(self._descent > 0, self._bounds[1] - self._x, self._x - self._bounds[0])
        return xp.where(room < step, room / step, 1.0)

    def is_balanced(self, share: float, *, beyond_rounding: bool = False) -> bool:
        """Say whether the gradient is within `share` of its terms, in columns scaled alike."""
        task, sizes = self._task, abs(self._task.b)
        fitted = task.B.norm(task.A.matvec(self._x)) if beyond_rounding else 0.0
        rounding = ROUNDINGS * task.accuracy * fitted
        terms = Columns(task, lambda u: task.A.rmatvec(multiply(u, sizes)))
        for count in PROBES:
            norms = self._norms(count)
            cosines = at_least(self._free(norms) * abs(self._descent) / norms - rounding, 0.0)
            if task.X.norm(cosines) <= share * task.X.norm(terms.norms(count) / norms):
                return True
        return False

    def newton_step(self) -> Array:
        """Return the z of least ‖K z − r‖, by FaFLSQR on scaled columns."""
        task, K, xp = self._task, self._task.A, arrays.namespace(self._x)
        S = xp.where(self._free(self._norms(PROBES[-1])) > HELD, self._columns.scales(), 0.0)
        scaled = with_scaled_columns(K, S)
        stored = MAX_STEPS * (int(task.B.total(np.array(K.shape[0]))) + K.shape[1])
        settings = Settings(max_iterations=MAX_STEPS, window=1 if stored > MAX_STORED else None)
        task = task.beside(scaled, task.b, settings)
        return multiply(Run(task).drive(Cycles(FaFLSQR, "FaFLSQR", task)).x, S)

    def is_balanced_at_kinks(self, share: float) -> bool:
        """As `is_balanced`, beyond rounding, and with the kinks' slopes from Newton's step.

        Where L x is 0, a penalty with p ≤ 1 has any slope up to its largest.
        """
        task, penalty, xp = self._task, self._penalty, arrays.namespace(self._x)
        if penalty.p <= 1:
            m = self._rows
            below = (task.b - task.A.matvec(self.newton_step()))[m:]
            lengths = xp.sqrt(penalty.squares(below))
            cut = xp.where(lengths > self._longest, self._longest / lengths, 1.0)
            self._task = replace(task, b=xp.concat([task.b[:m], penalty.weighted(below, cut)]))
            self._descent = task.A.rmatvec(self._task.b)
        return self.is_balanced(share, beyond_rounding=True)


class Looks:
    """When a solve that does not rest is looked at: each time that the steps have doubled."""

    def __init__(self, first: float) -> None:
        self._next = first

    def is_due(self, k: int) -> bool:
        """Say whether to look after step `k`."""
        if due := k >= self._next:
            self._next *= 2
        return due


class Check:
    """Checks an objective that rests, and takes Newton's steps where it only waits."""

    def __init__(self, objective: Objective, descent: Descent) -> None:
        self._objective, self._descent, self._rtol = objective, descent, objective.task.rtol
        self._takes_newtons = False
        #: The objective when the gradient was last found too large.
        self._doubted = math.inf
        first = float(np.clip(objective.task.A.shape[1], *FIRST_LOOK))
        self._looks = Looks(first if self._rtol else math.inf)

    def _model(self, lam: float) -> LocalModel:
        """Return the model, with as much smoothing as the tolerance can pay for."""
        descent, penalty = self._descent, self._objective.penalty
        groups = sum(term.groups.count for term in self._objective.terms)
        affordable = (
            (self._rtol * descent.value.at(lam) / (lam * groups)) ** (1 / penalty.p) if lam else 1.0
        )
        return LocalModel(
            self._objective, descent.best.x, lam, max(descent.epsilon, affordable / BALANCE)
        )

    def step(self, lam: float) -> None:
        """Take the next step."""
        if not self._takes_newtons:
            self._descent.step(lam)
            return
        before = self._descent.value.at(lam)
        self._descent.jump(self._model(lam).newton_step(), lam)
        self._takes_newtons = before - self._descent.value.at(lam) > self._rtol * before

    def look(self, k: int, lam: float) -> None:
        """Now and then, see whether the steps have got anywhere."""
        if self._looks.is_due(k):
            self._takes_newtons |= not self._model(lam).is_balanced(FAR_OFF)

    def verdict(self, lam: float) -> StopReason | None:
        """Return the reason to stop, if the gradient bears out that the objective has converged."""
        value, share = self._descent.value.at(lam), BALANCE * math.sqrt(self._rtol)
        model = self._model(lam)
        if abs(self._doubted - value) <= self._rtol * value:  # Newton's steps have gained nothing.
            balanced = model.is_balanced(share) or model.is_balanced_at_kinks(share)
            return StopReason.MINIMIZED if balanced else StopReason.INEXACT
        # Where Newton's step is exact and cheap, a smaller doubt is worth one.
        is_small = self._objective.task.A.shape[1] <= MAX_STEPS
        if model.is_balanced(share / BALANCE**2 if is_small else share):
            return StopReason.MINIMIZED
        self._doubted, self._takes_newtons = value, True
        return None
