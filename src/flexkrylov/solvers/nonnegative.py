"""Nonnegativity for any method, by scaling, projection and restarts.

M⁻¹ = diag(x) makes steps small where x is near 0. What still crosses is cut off, and the method
starts afresh once the cuts matter beside the progress that it has made.
"""

from __future__ import annotations

import math
from functools import partial

from ..backend import arrays
from ..backend.arrays import Array
from ..backend.vectors import multiply, norm
from .processes import Precondition
from .recurrence import Method, Recurrence, Start, Task
from .result import Breakdown

#: In one cycle an entry falls to no less than this share of its value: from 0 it could not return.
KEEP = 0.1
#: A cycle ends once the cuts amount to this share of the distance that it has moved x.
MAX_CUT = 0.02
#: The least weight, relative to the largest, of an entry that the gradient pulls up.
ESCAPE = 3e-3
#: Under a user's preconditioner, only entries below this share of the mean are held back.
GATE = 0.03


class Nonnegative(Recurrence):
    """Runs cycles of `method`, and reports their iterates with the cuts applied."""

    @classmethod
    def wrap(cls, method: Method, task: Task) -> tuple[Method, Start]:
        """Return the nonnegative form of `method`, and the point to start it from."""
        x0, xp = task.settings.x0, arrays.namespace(task.b)
        x = arrays.zeros(task.A.shape[1], task.b) if x0 is None else xp.clip(x0, 0, None)
        if task.settings.max_iterations and not xp.any(x > 0):
            x = x + _best_constant(task, x + 1)
        return partial(cls, method), task.start_at(x)

    def __init__(self, method: Method, task: Task, start: Start) -> None:
        super().__init__(task, start)
        self._method, self._xp = method, arrays.namespace(start.x)
        self._begin(start)

    def _begin(self, start: Start) -> None:
        self._start = start.x
        self._next: Start | None = None
        self._cycle = self._method(self.task, start)
        self._least_weight: Array = None

    def step(self, precondition: Precondition) -> None:
        if self._next is not None:
            self._begin(self._next)
        try:
            self._cycle.step(partial(self._precondition, precondition))
        except Breakdown:
            if self._cycle.x is self.x:
                raise
            self._begin(self.task.start_at(self.x))  # It ended at a point that had to be cut.
            self._cycle.step(partial(self._precondition, precondition))
        proposal, self.regularization = self._cycle.x, self._cycle.regularization
        x = self._xp.maximum(proposal, KEEP * self._start)
        cut = norm(x - proposal)
        if cut == 0:
            self.x, self.residual_norm = proposal, self._cycle.residual_norm
            return
        here = self.task.start_at(x)
        if here.residual_norm >= self.residual_norm and not self.regularization:
            here = self._next = self.task.start_at(self._shortened(proposal))
        elif cut > MAX_CUT * norm(proposal - self._start):
            self._next = here
        self.x, self.residual_norm = here.x, here.residual_norm

    def _shortened(self, proposal: Array) -> Array:
        """Move toward `proposal` only so far that the cut does not undo the descent."""
        step, length = proposal - self.x, 1.0
        while length > arrays.epsilon(step):
            length /= 4
            x = self._xp.maximum(self.x + length * step, KEEP * self.x)
            if self.task.start_at(x).residual_norm < self.residual_norm:
                return x
        if self.x is self._start:  # Not even the gradient leads anywhere.
            raise Breakdown
        return self.x

    def _precondition(self, precondition: Precondition, v: Array) -> Array:
        xp, x = self._xp, self.x
        if self._least_weight is None:  # The first v of a cycle points downhill.
            self._least_weight = arrays.cast(v > 0, v.dtype) * ESCAPE + arrays.epsilon(v) ** 2
        tiny = xp.finfo(x.dtype).smallest_normal
        if self.task.settings.preconditioner is None:
            return multiply(x / (xp.max(x) + tiny) + self._least_weight, v)
        root = xp.sqrt(x / (x + (GATE * xp.mean(x) + tiny)) + self._least_weight)
        return multiply(root, precondition(multiply(root, v)))


def _best_constant(task: Task, ones: Array) -> float:
    """Return the constant that fits b best if it is positive, else one of the size of x."""
    a, b = task.A.matvec(ones), task.b
    size_a, size_b = norm(a), norm(b)
    if size_a > 0 and size_b > 0 and (cosine := float((a / size_a) @ (b / size_b))) > 0:
        return cosine * size_b / size_a
    gain = norm(task.A.rmatvec(b / size_b)) if size_b else 0.0
    return ESCAPE * size_b / gain / math.sqrt(ones.shape[0]) if gain > 0 else 0.0
