"""The one loop that drives every method: preconditioning, restarts, stopping and reporting."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..backend import arrays, devices, pool
from ..backend.arrays import Array
from ..backend.vectors import combine, scale
from ..operators.blur import Blur
from ..operators.protocol import ComplexResultError, Products
from ..preconditioners.protocol import inverse_at
from .bounded import Bounded
from .first_steps import OutOfRange, Watched
from .inputs import prepare
from .recurrence import Method, Recurrence
from .result import Breakdown, Iterate, Result, StopReason
from .settings import Settings
from .stopping import Stopping
from .task import Task

#: From a solution to working accuracy, a true step moves x by no more than this many roundings.
#: A larger one runs along a direction that A has only by rounding.
LAST_STEP = 1000


def solve(method: Method, A: object, b: object, settings: Settings) -> Result:
    """Check the problem and run `method` on it."""
    home_made = hasattr(A, "matvec") and not isinstance(A, Blur)

    def attempt(task: Task) -> Result:
        try:
            return _iterate(method, replace(task, A=Watched(task, check_adjoint=home_made)))
        except OutOfRange as extreme:
            return _iterate(method, _scaled(task, extreme.factor))

    # The recurrences look for NaN themselves, and name its source.
    with devices.current(b), pool.recycling(), np.errstate(all="ignore"):
        try:
            return attempt(prepare(A, b, settings))
        except ComplexResultError:  # An operator with no dtype shows it at its first product.
            return attempt(prepare(A, b, settings, complex_valued=True))


def _scaled(task: Task, factor: float) -> Task:
    """Return the task with A and b both times `factor`, which has the same solution."""
    A, settings = task.A, task.settings
    scaled = Products(
        A.shape, lambda x: scale(factor, A.matvec(x)), lambda y: scale(factor, A.rmatvec(y))
    )
    if settings.noise_norm is not None:
        settings = replace(settings, noise_norm=factor * settings.noise_norm)
    if isinstance(settings.regularization, float):
        settings = replace(settings, regularization=factor * settings.regularization)
    return replace(task, A=scaled, b=scale(factor, task.b), settings=settings, factor=factor)


def _iterate(method: Method, task: Task) -> Result:
    settings, xp = task.settings, arrays.namespace(task.b)
    if settings.bounds is not None:
        method, start = Bounded.wrap(method, task)
    else:
        start = task.start()
    stopping = Stopping(task)
    x, reason = start.x, stopping.at_start(start)
    cycle: Recurrence | None = None if reason else method(task, start)
    del start
    residual_norms: list[float] = []
    regularizations: list[float] = []
    age = 0

    while reason is None:
        k = len(residual_norms) + 1
        if cycle is None:
            start = task.start_at(x)
            if start.residual_norm == 0:
                reason = StopReason.CONVERGED
                break
            cycle, age = method(task, start), 0
        try:
            cycle.step(inverse_at(settings.preconditioner, x, k))
        except Breakdown as breakdown:
            # A window forgets what a changing M needs, so only a fresh start can confirm this.
            forgetful = settings.window is not None and settings.preconditioner is not None
            cycle, reason = None, (None if forgetful and age else breakdown.reason)
            continue
        if cycle.near_rounding and _is_leap(task, x, cycle.x):
            reason = StopReason.CONVERGED
            break
        age += 1
        residual_norms.append(cycle.residual_norm / task.factor)
        regularizations.append(cycle.regularization / task.factor)
        reason, x = stopping.after_step(k, x, cycle), cycle.x
        if settings.callback is not None:
            copy = xp.reshape(scale(1.0, x), task.shape)
            answer = settings.callback(Iterate(k, copy, residual_norms[-1], regularizations[-1]))
            del copy
            if _is_true(answer) and reason in (None, StopReason.MAX_ITERATIONS):
                reason = StopReason.CALLBACK
        if age == settings.restart:
            cycle = None
    if isinstance(settings.regularization, str) and regularizations[-1:] == [0]:
        reason = StopReason.NO_PARAMETER if reason is StopReason.MAX_ITERATIONS else reason
    x = xp.reshape(x if residual_norms else scale(1.0, x), task.shape)  # Never the caller's own x0.
    return Result(
        x, len(residual_norms), reason, np.array(residual_norms), np.array(regularizations)
    )


def _is_leap(task: Task, x: Array, following: Array) -> bool:
    move = task.X.norm(combine(1.0, following, -1.0, x))
    return move > LAST_STEP * task.accuracy * task.X.norm(x)


def _is_true(answer: object) -> bool:
    """Say whether a callback returned True, of any library; a count or a list does not stop."""
    return answer is True or ("bool" in str(getattr(answer, "dtype", "")) and bool(answer))
