"""The check of what a recurrence claims, on the problem as it was posed; and what follows it."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

from ..backend.arrays import Array
from ..backend.vectors import combine, scale
from ..preconditioners.protocol import inverse_at
from . import optimality
from .cycles import Cycles
from .driver import Run
from .hybrid.rules.discrepancy import SAFETY
from .methods.recurrence import Method
from .result import StopReason
from .task import Task

#: The reasons that claim a solution.
SOLVED = (StopReason.CONVERGED, StopReason.BREAKDOWN, StopReason.SETTLED)


def fits_worse(task: Task, x: Array, other: Array) -> bool:
    """Say whether `x` leaves a larger residual than `other`, by more than rounding can."""
    rounding = float(task.accuracy**0.75) * task.B.norm(task.b)
    return task.start_at(x).residual_norm > task.start_at(other).residual_norm + rounding


def check(run: Run, method: Method, name: str, task: Task) -> None:
    """Unless the claim of `run` is true, refine its x, with the columns of A scaled alike."""
    columns, before, settings = optimality.Columns(task), math.inf, task.settings
    while run.reason in (*SOLVED, StopReason.DISCREPANCY):
        here = task.start_at(run.x)
        if run.reason is StopReason.DISCREPANCY:
            excess = here.residual_norm / (SAFETY**2 * settings.noise_norm)
        else:
            excess = optimality.excess(task, here, columns)
        if excess <= 1:
            return
        if not excess < before / 2:
            run.reason = StopReason.INEXACT
            return
        rest, before = task.with_settings(x0=here.x), excess
        if settings.preconditioner is None:  # A scaling would change what one means.
            rest, words = rest.with_scaled_columns(columns.scales()), "on scaled columns"
        else:
            M, words = _later(task, len(run.steps)), "restarted"
            rest = rest.with_settings(preconditioner=M)
        run.go_on(partial(Cycles, method, f"{name} {words}"), rest, partial(fits_worse, task))


def _later(task: Task, done: int) -> Any:
    """Return the preconditioner for a stage that begins after `done` steps."""
    M: Any = task.settings.preconditioner
    return M if task.settings.has_constant_m else lambda x, k: M(x, done + k)


def check_in_m_norm(run: Run, task: Task) -> None:
    """Check that M⁻¹ Aᴴ r = λ² (x − x0). With M⁻¹ alone, no other method can refine that."""
    if run.reason not in SOLVED or not (size := (here := task.start_at(run.x)).residual_norm):
        return
    settings, lam = task.settings, run.steps[-1].regularization if run.steps else 0.0
    P = inverse_at(settings.preconditioner, here.x, 1)
    move = here.x if settings.x0 is None else here.x - settings.x0
    gradient = combine(
        1.0, P(task.A.rmatvec(scale(1 / size, here.r))), -lam, scale(lam / size, move)
    )
    columns = optimality.Columns(task, lambda u: P(task.A.rmatvec(u)))
    if not optimality.excess(task, here, columns, gradient) <= 1:
        run.reason = StopReason.INEXACT
