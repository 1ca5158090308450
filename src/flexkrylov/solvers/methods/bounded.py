"""Bounds on x for any method, by scaling, projection and restarts.

M⁻¹ = diag(distance to a bound) makes steps small where x is near one. What still crosses is cut
off, and the method starts afresh once the cuts matter beside the progress that it has made.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.compiler.fusion import fused
from ...backend.vectors import clipped, multiply
from ..result import Breakdown
from ..task import Start, Task
from .recurrence import Method, Precondition, Recurrence

#: In one cycle an entry keeps at least this share of its distance to a bound: from there it could
#: hardly return.
KEEP = 0.1
#: A cycle ends once the cuts amount to this share of the distance that it has moved x.
MAX_CUT = 0.02
#: The least weight, relative to the largest, of an entry that the gradient pulls off its bound.
ESCAPE = 3e-3
#: Under a user's preconditioner, only entries nearer than this share of the mean are held back.
NEAR_SHARE = 0.03


class Bounded(Recurrence):
    """Runs cycles of `method`, and reports their iterates with the cuts applied."""

    @classmethod
    def wrap(cls, method: Method, task: Task) -> tuple[Method, Start]:
        """Return the bounded form of `method`, and the point to start it from."""
        assert task.settings.bounds is not None
        (low, high), x0, xp = task.settings.bounds, task.settings.x0, arrays.namespace(task.b)
        x = clipped(arrays.zeros(task.A.shape[1], task.b) if x0 is None else x0, low, high)
        if task.settings.max_iterations and not xp.any((x > low) & (x < high)):
            inwards = arrays.cast(x < high, x.dtype) - arrays.cast(x > low, x.dtype)
            moved = x + _best_multiple(task, task.start_at(x).r, inwards) * inwards
            x = _cut(moved, x, low, high, 0.5)
        return partial(cls, method), task.start_at(x)

    def __init__(self, method: Method, task: Task, start: Start) -> None:
        super().__init__(task, start)
        assert task.settings.bounds is not None
        self._method, self._xp, self._bounds = (
            method,
            arrays.namespace(start.x),
            task.settings.bounds,
        )
        self._begin(start)

    def _begin(self, start: Start) -> None:
        self._start = start.x
        self._next: Start | None = None
        self._cycle = self._method(self.task, start)
        self._gradient: Array = None

    def step(self, precondition: Precondition) -> None:
        if self._next is not None:
            self._begin(self._next)
        try:
            self._cycle.step(partial(self._precondition, precondition))
        except Breakdown:
            if self._cycle.x is self.x or not (here := self.task.start_at(self.x)).residual_norm:
                raise
            self._begin(here)  # It ended at a point that had to be cut.
            self._cycle.step(partial(self._precondition, precondition))
        proposal, self.regularization = self._cycle.x, self._cycle.regularization
        x = _cut(proposal, self._start, *self._bounds, KEEP)
        cut = self.task.X.norm(x - proposal)
        if cut == 0:
            self.x, self.residual_norm = proposal, self._cycle.residual_norm
            self.near_rounding = self._cycle.near_rounding
            return
        here, self.near_rounding = self.task.start_at(x), False
        if here.residual_norm >= self.residual_norm and not self.regularization:
            here = self._next = self.task.start_at(self._shortened(proposal))
        elif cut > MAX_CUT * self.task.X.norm(proposal - self._start):
            self._next = here
        self.x, self.residual_norm = here.x, here.residual_norm

    def _shortened(self, proposal: Array) -> Array:
        """Move toward `proposal` only so far that the cut does not undo the descent."""
        step, length = proposal - self.x, 1.0
        while length > arrays.epsilon(step):
            length /= 4
            x = _cut(self.x + length * step, self.x, *self._bounds, KEEP)
            if self.task.start_at(x).residual_norm < self.residual_norm:
                return x
        if self.x is self._start:  # Not even the gradient leads anywhere.
            raise Breakdown
        return self.x

    def _precondition(self, precondition: Precondition, v: Array) -> Array:
        xp, x = self._xp, self.x
        if self._gradient is None:  # The first v of a cycle points downhill.
            self._gradient = v * 1.0
        tiny = float(xp.finfo(x.dtype).smallest_normal)
        size = xp.max(xp.abs(x)) + tiny
        near, least = _nearness(x, *self._bounds, self._gradient, size, arrays.epsilon(v) ** 2)
        if self.task.settings.preconditioner is None:
            return multiply(near / (xp.max(near) + tiny) + least, v)
        root = xp.sqrt(near / (near + (NEAR_SHARE * xp.mean(near) + tiny)) + least)
        return multiply(root, precondition(multiply(root, v)))


@fused
def _cut(m: Any, x: Array, start: Array, low: Array, high: Array, keep: float) -> Array:
    """Return `x` within the bounds, less `keep` of the way from each to `start`."""
    x = m.maximum(x, low * (1 - keep) + keep * start)
    return m.minimum(m.maximum(m.minimum(x, high * (1 - keep) + keep * start), low), high)


@fused
def _nearness(
    m: Any, x: Array, low: Array, high: Array, gradient: Array, size: Array, tiny: float
) -> tuple[Array, Array]:
    """Return the distance to the nearer bound, over `size` and up to 1; and the least weight."""
    below, above = x - low, high - x
    ahead, behind = m.where(gradient > 0, above, below), m.where(gradient > 0, below, above)
    return m.minimum(m.minimum(below, above) / size, 1.0), m.where(
        ahead > behind, ESCAPE + 0 * x, tiny
    )


def _best_multiple(task: Task, r: Array, direction: Array) -> float:
    """Return the multiple of `direction` that fits `r` best if it is positive, else a small one."""
    a = task.A.matvec(direction)
    size_a, size_r = task.B.norm(a), task.B.norm(r)
    if size_a > 0 and size_r > 0 and (cosine := float(task.B.inner(a / size_a, r / size_r))) > 0:
        return cosine * size_r / size_a
    gain = task.X.norm(task.A.rmatvec(r / size_r)) if size_r else 0.0
    return ESCAPE * size_r / gain / math.sqrt(direction.shape[0]) if gain > 0 else 0.0
