"""FaFLSQR on a card that takes several steps between two looks by the host.

The card works out the factors of its steps by itself. The host then goes through the same steps
with their numbers alone, makes every check, and hands out each x in turn. So a solve ends at the
step at which it would on the CPU, and the steps that were taken beyond it are dropped.
So are those from a step that needs a second pass of Gram-Schmidt, which is taken again with a wait.
"""

from __future__ import annotations

import math
from collections import deque
from typing import Any, NamedTuple

from ..backend.arrays import Array
from ..backend.basis import Remainder, steps_ahead
from ..operators.protocol import is_ours
from ..preconditioners.protocol import inverse_at
from .hybrid.rules.discrepancy import SAFETY
from .methods.fafgk import FaFGK
from .methods.faflsqr import FaFLSQR
from .methods.process import Step
from .methods.recurrence import Precondition, Recurrence
from .task import Start

#: The most steps between two looks, and the most entries that their iterates may have in all. A
#: card is so long over a step on a larger x that one wait no longer counts.
MAX_STEPS, MAX_ENTRIES = 8, 1 << 25


def running_ahead(cycle: Recurrence, start: Start, done: int) -> Recurrence:
    """Return `cycle`, which follows `done` steps, in the form that runs ahead if it has one."""
    # A user's preconditioner may have a state, so it is called just once for each step.
    is_pure = (M := cycle.task.settings.preconditioner) is None or is_ours(M)
    if type(cycle) is not FaFLSQR or not is_pure or 2 * start.x.shape[0] > MAX_ENTRIES:
        return cycle
    steps = steps_ahead(cycle.process.U)
    return Ahead(cycle, steps, start, done) if steps else cycle


class _Taken(NamedTuple):
    """A step that the card has taken: the v that it began with, its x, and its numbers."""

    earlier_v: Array
    x: Array
    rest: Remainder


class Ahead(Recurrence):
    """The state after step k is this one's; the vectors of `solver` are further on."""

    def __init__(self, solver: FaFLSQR, steps: Any, start: Start, done: int) -> None:
        super().__init__(solver.task, start)
        assert isinstance(solver.process, FaFGK)
        self._solver, self._process, self._steps, self._k = solver, solver.process, steps, done
        settings = self.task.settings
        self._last = min(settings.max_iterations, done + (settings.restart or math.inf))
        self._taken: deque[_Taken] = deque()
        #: So many more steps each wait. The first often cancels, and shows how fast the solve goes.
        self._waits, self._patience = 1, 1
        #: The residual norm and the gradient at which the solve ends, and theirs at each step.
        noise = SAFETY * (settings.noise_norm or 0.0)
        self._targets = max(self.task.rtol * start.residual_norm, noise), self.task.rtol
        self._history = deque([(start.residual_norm, 1.0)], maxlen=2)

    def step(self, precondition: Precondition) -> None:
        """Go on to the next step, which the card may have taken already."""
        solver, process = self._solver, self._process
        if not (self._taken or self._waits):
            self._take(self._worthwhile())
        if self._taken and self._taken[0].rest.has_cancelled:
            self._go_back()
        if self._waits:
            solver.step(precondition)
            self.x, self._waits = solver.x, self._waits - 1
        else:
            _, x, rest = self._taken.popleft()
            v_norm = process.take_in(*rest.scalars)
            solver.rotate(Step(None, None, process.column_of(rest), (), v_norm))
            self.x, solver.residual_norm = x, abs(solver.qr.phi)
        self._k += 1
        self.residual_norm, self.near_rounding = solver.residual_norm, solver.near_rounding
        self._history.append((self.residual_norm, solver.gradient))

    def _go_back(self) -> None:
        """Bring the solver's vectors back to step k, where its numbers are."""
        self._solver.x, self._process.alpha_v = self.x, self._taken[0].earlier_v
        for basis in (self._process.U, self._solver.D):
            basis.drop(len(self._taken))
        self._taken.clear()
        self._waits, self._patience = self._patience, 2 * self._patience

    def _take(self, count: int) -> None:
        solver, process, iterates = self._solver, self._process, []
        self._steps.begin(solver.qr.numbers)
        to_v = process.ratio
        for k in range(self._k + 1, self._k + 1 + count):
            earlier_v = process.alpha_v
            process.next_v(to_v)
            M = inverse_at(self.task.settings.preconditioner, solver.x, k)
            z, Az, zv, vv = process.direction(M)
            rest, factors = self._steps.take(Az, zv, vv)
            process.U.append(rest, factors.to_u)
            solver.move(z, factors.on_d, factors.on_z, factors.f)
            to_v = factors.to_v
            iterates.append((earlier_v, solver.x))
        numbers = zip(iterates, self._steps.look(), strict=True)
        self._taken.extend(_Taken(*vectors, rest) for vectors, rest in numbers)

    def _worthwhile(self) -> int:
        """Return how many steps to take: no more than would end the solve at the latest rate."""
        count = min(MAX_STEPS, MAX_ENTRIES // self.x.shape[0], self._last - self._k)
        for before, now, target in zip(
            self._history[0], self._history[-1], self._targets, strict=True
        ):
            if 0 < target < now < before:
                count = min(count, math.log(target / now) / math.log(now / before))
        return max(math.ceil(count), 1)
