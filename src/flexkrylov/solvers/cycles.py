"""A recurrence as a stage of a solve: with its preconditioner, its restarts and its stop."""

from __future__ import annotations

from ..backend.arrays import Array
from ..backend.vectors import combine, scale
from ..operators.protocol import times
from ..preconditioners.protocol import inverse_at
from .ahead import running_ahead
from .first_steps import OutOfRange, ScaleCheck
from .methods.bounded import Bounded
from .methods.recurrence import Method, Recurrence
from .result import Breakdown, StopReason
from .stopping import Confirmation, Stopping
from .task import Figures, Start, Task

#: From a solution to working accuracy, a true step moves x by no more than this many roundings.
#: A larger one runs along a direction that A has only by rounding.
LAST_STEP = 1000


class Cycles:
    """Cycles of `method`, each from a start to the next restart."""

    def __init__(self, method: Method, name: str, task: Task) -> None:
        self._given, self._k = (method, task), 0
        self.name = name if task.settings.bounds is None else f"{name} within bounds"
        try:
            self._begin(task.restated(A=ScaleCheck(task)))
        except OutOfRange as extreme:
            self._begin(_scaled(task, extreme.factor))

    def _begin(self, task: Task) -> None:
        self.task, method = task, self._given[0]
        bounded = task.settings.bounds is not None
        self._method, start = Bounded.wrap(method, task) if bounded else (method, task.start())
        self._stopping, self._confirmation = Stopping(task, start), Confirmation(task, start.x)
        self.x, self.reason, self._age = start.x, self._stopping.at_start(start), 0
        self._cycle = None if self.reason else self._cycle_from(start)

    def step(self) -> Figures | None:
        """Take step k, unless the cycle breaks down."""
        task, x, k = self.task, self.x, self._k + 1
        try:
            cycle = self._cycle or self._restarted()
            cycle.step(inverse_at(task.settings.preconditioner, x, k))
        except Breakdown as breakdown:
            tried = self._cycle and self._age
            if not tried or self._confirmation.of_breakdown(breakdown.reason, x):
                self._end(breakdown.reason)
            self._cycle = None
            return None
        except OutOfRange as extreme:
            self._begin(_scaled(self._given[1], extreme.factor))
            return None
        if cycle.near_rounding and _is_leap(task, x, cycle.x):
            self.reason = StopReason.CONVERGED
            return None
        claim = self._stopping.after_step(k, x, cycle)
        self.x, self._k, self._age = cycle.x, k, self._age + 1
        if claim:
            self._end(self._confirmation.of_stop(claim, k, cycle, self._stopping), cycle)
        if claim or self._age == task.settings.restart:
            self._cycle = None
        return Figures(cycle.residual_norm, cycle.regularization)

    def _restarted(self) -> Recurrence:
        if (start := self.task.start_at(self.x)).residual_norm == 0:
            raise Breakdown(StopReason.CONVERGED)
        self._cycle, self._age = self._cycle_from(start), 0
        return self._cycle

    def _cycle_from(self, start: Start) -> Recurrence:
        return running_ahead(self._method(self.task, start), start, self._k)

    def _end(self, reason: StopReason | None, last: Recurrence | None = None) -> None:
        settings = self.task.settings
        if reason is StopReason.BREAKDOWN and settings.hybrid and settings.storage == "half":
            reason = StopReason.ROUNDED
        has_none = isinstance(settings.regularization, str) and last and not last.regularization
        if has_none and reason is StopReason.MAX_ITERATIONS:
            reason = StopReason.NO_PARAMETER
        self.reason = reason


def _scaled(task: Task, factor: float) -> Task:
    """Return the task with A and b both times `factor`, which has the same solution."""
    noise_norm, lam = task.settings.noise_norm, task.settings.regularization
    return task.with_settings(
        noise_norm=noise_norm and factor * noise_norm,
        regularization=factor * lam if isinstance(lam, float) else lam,
    ).restated(
        A=times(factor, task.A),
        b=scale(factor, task.b),
        figures=lambda it: Figures(it.residual_norm / factor, it.regularization / factor),
    )


def _is_leap(task: Task, x: Array, following: Array) -> bool:
    move = task.X.norm(combine(1.0, following, -1.0, x))
    return move > LAST_STEP * task.accuracy * task.X.norm(x)
