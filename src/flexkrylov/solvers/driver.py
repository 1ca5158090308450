"""The one loop that drives every method: preconditioning, restarts, stopping and reporting."""

from __future__ import annotations

from dataclasses import replace

from ..backend.arrays import Array
from ..backend.ranks import RankStopped
from ..backend.vectors import combine, scale
from ..operators.protocol import times
from ..preconditioners.protocol import inverse_at
from .first_steps import OutOfRange, ScaleCheck
from .interface.calling import Record
from .methods.bounded import Bounded
from .methods.recurrence import Method, Recurrence
from .result import Breakdown, Result, StopReason
from .stopping import Confirmation, Stopping
from .task import Start, Task

#: From a solution to working accuracy, a true step moves x by no more than this many roundings.
#: A larger one runs along a direction that A has only by rounding.
LAST_STEP = 1000


def iterate(method: Method, task: Task) -> Result:
    """Run `method` on a checked problem."""
    try:
        return _iterate(method, replace(task, A=ScaleCheck(task)))
    except OutOfRange as extreme:
        return _iterate(method, _scaled(task, extreme.factor))


def _scaled(task: Task, factor: float) -> Task:
    """Return the task with A and b both times `factor`, which has the same solution."""
    A, settings = task.A, task.settings
    scaled = times(factor, A)
    if settings.noise_norm is not None:
        settings = replace(settings, noise_norm=factor * settings.noise_norm)
    if isinstance(settings.regularization, float):
        settings = replace(settings, regularization=factor * settings.regularization)
    return replace(task, A=scaled, b=scale(factor, task.b), settings=settings, factor=factor)


def _iterate(method: Method, task: Task) -> Result:
    settings, record = task.settings, Record(task)
    if settings.bounds is not None:
        method, start = Bounded.wrap(method, task)
    else:
        start = task.start()
    stopping = Stopping(task)
    x, reason = start.x, stopping.at_start(start)
    cycle: Recurrence | None = None if reason else method(task, start)
    del start
    k, age, confirmation = 1, 0, Confirmation(task, x)
    while reason is None:
        try:
            if cycle is None:
                cycle, age = method(task, _restart(task, x)), 0
            cycle.step(inverse_at(settings.preconditioner, x, k))
        except Breakdown as breakdown:
            doubtful = age and cycle and not confirmation.of_breakdown(breakdown.reason, x)
            cycle, reason = None, (None if doubtful else breakdown.reason)
            continue
        except RankStopped:
            return record.result(x, StopReason.CALLBACK)
        if cycle.near_rounding and _is_leap(task, x, cycle.x):
            return record.result(x, StopReason.CONVERGED)
        claim, x, age = stopping.after_step(k, x, cycle), cycle.x, age + 1
        reason = confirmation.of_stop(claim, k, cycle, stopping)
        stops = record.add(x, cycle.residual_norm, cycle.regularization)
        if stops and reason in (None, StopReason.MAX_ITERATIONS):
            reason = StopReason.CALLBACK
        k, cycle = k + 1, None if claim or age == settings.restart else cycle
    if reason is StopReason.BREAKDOWN and settings.hybrid and settings.storage == "half":
        reason = StopReason.ROUNDED
    unregularized = isinstance(settings.regularization, str) and record.regularizations[-1:] == [0]
    if unregularized and reason is StopReason.MAX_ITERATIONS:
        reason = StopReason.NO_PARAMETER
    return record.result(x, reason)


def _restart(task: Task, x: Array) -> Start:
    if (start := task.start_at(x)).residual_norm == 0:
        raise Breakdown(StopReason.CONVERGED)
    return start


def _is_leap(task: Task, x: Array, following: Array) -> bool:
    move = task.X.norm(combine(1.0, following, -1.0, x))
    return move > LAST_STEP * task.accuracy * task.X.norm(x)
