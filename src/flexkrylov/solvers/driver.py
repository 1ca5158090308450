"""The one loop that drives every method: preconditioning, restarts, stopping and reporting."""

from __future__ import annotations

import numpy as np

from ..backend import pool
from ..backend.vectors import scale
from ..operators.protocol import ComplexResultError
from ..preconditioners.protocol import inverse_at
from .inputs import prepare
from .nonnegative import Nonnegative
from .recurrence import Method, Recurrence, Task
from .result import Breakdown, Iterate, Result, StopReason
from .settings import Settings
from .stopping import Stopping


def solve(method: Method, A: object, b: object, settings: Settings) -> Result:
    """Check the problem and run `method` on it."""
    # The recurrences look for NaN themselves, and name its source.
    with pool.recycling(), np.errstate(all="ignore"):
        try:
            return _iterate(method, prepare(A, b, settings))
        except ComplexResultError:  # An operator with no dtype shows it at its first product.
            return _iterate(method, prepare(A, b, settings, complex_valued=True))


def _iterate(method: Method, task: Task) -> Result:
    settings = task.settings
    if settings.nonnegative:
        method, start = Nonnegative.wrap(method, task)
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
        age += 1
        residual_norms.append(cycle.residual_norm)
        regularizations.append(cycle.regularization)
        reason, x = stopping.after_step(k, x, cycle), cycle.x
        if settings.callback is not None:
            iterate = Iterate(k, scale(1.0, x), cycle.residual_norm, cycle.regularization)
            answer = settings.callback(iterate)
            del iterate
            if _is_true(answer) and reason in (None, StopReason.MAX_ITERATIONS):
                reason = StopReason.CALLBACK
        if age == settings.restart:
            cycle = None
    x = x if residual_norms else scale(1.0, x)  # Never the caller's own x0.
    return Result(
        x, len(residual_norms), reason, np.array(residual_norms), np.array(regularizations)
    )


def _is_true(answer: object) -> bool:
    """Say whether a callback returned True, of any library; a count or a list does not stop."""
    return answer is True or ("bool" in str(getattr(answer, "dtype", "")) and bool(answer))
