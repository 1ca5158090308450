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
from ...backend.vectors import at_least, combine, multiply
from ...operators.protocol import Products, with_scaled_columns
from ..driver import iterate
from ..methods.faflsqr import FaFLSQR
from ..optimality import PROBES, ROUNDINGS, Columns
from ..result import StopReason
from ..settings import Settings
from .subspace import Descent, Objective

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

    def __init__(self, objective: Objective, x: Array, lam: float, epsilon: float) -> None:
        task, penalty, xp = objective.task, objective.penalty, arrays.namespace(x)
        A, m, ranks = task.A, task.A.shape[0], len(task.B.total([0]))
        slope, curvature = objective.loss.derivatives(A.matvec(x))
        root = xp.ones_like(abs(slope)) if curvature is None else xp.sqrt(curvature)
        squares = penalty.squares(Lx := penalty.forward(x))
        # Every rank has the rows of L, with a share of their weight.
        share = xp.sqrt(penalty.weights(squares, lam / ranks, epsilon))

        def forward(z: Array) -> Array:
            below = penalty.weighted(penalty.forward(z), share)
            return xp.concat([multiply(A.matvec(z), root), below])

        def adjoint(u: Array) -> Array:
            below = penalty.adjoint(penalty.weighted(u[m:], share))
            return combine(1.0, A.rmatvec(multiply(u[:m], root)), 1.0, task.B.summed(below))

        r = -xp.concat([slope / xp.where(root > 0, root, 1.0), penalty.weighted(Lx, share)])
        K = Products((r.shape[0], A.shape[1]), forward, adjoint)
        self._task = replace(task, A=K, b=r, settings=Settings())
        self._rows = m
        self._columns, self._descent = Columns(self._task), adjoint(r)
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

    def is_balanced(self, share: float, rounding: float = 0.0) -> bool:
        """Say whether the gradient is within `share` of its terms, in columns scaled alike."""
        task, sizes = self._task, abs(self._task.b)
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
        result = iterate(FaFLSQR, replace(task, A=scaled, settings=settings, rtol=0.0, shape=(-1,)))
        return multiply(result.x, S)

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
        fitted = task.B.norm(task.A.matvec(self._x))
        return self.is_balanced(share, ROUNDINGS * task.accuracy * fitted)


class Check:
    """Checks an objective that rests, and takes Newton's steps where it only waits."""

    def __init__(self, objective: Objective, descent: Descent) -> None:
        self._objective, self._descent, self._rtol = objective, descent, objective.task.rtol
        self._takes_newtons = False
        #: The objective when the gradient was last found too large.
        self._doubted = math.inf
        self._next_look = int(np.clip(objective.task.A.shape[1], *FIRST_LOOK))

    def _model(self, lam: float) -> LocalModel:
        """Return the model, with as much smoothing as the tolerance can pay for."""
        descent, penalty = self._descent, self._objective.penalty
        groups = descent.best.Lx.shape[0] / penalty.group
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
        """Each time that the steps have doubled, see whether they have got anywhere."""
        if self._rtol and k >= self._next_look:
            self._next_look *= 2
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
