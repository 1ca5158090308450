"""The check of what a recurrence claims, on the problem as it was posed; and what follows it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..backend import arrays
from ..backend.arrays import Array
from ..backend.ranks import RankStopped
from ..backend.vectors import combine, multiply, scale
from ..operators.protocol import with_scaled_columns
from ..preconditioners.protocol import inverse_at
from . import optimality
from .driver import iterate
from .hybrid.rules.discrepancy import SAFETY
from .methods.recurrence import Method
from .result import Iterate, Result, StopReason
from .settings import Settings
from .task import Task

ENDED = (StopReason.CONVERGED, StopReason.BREAKDOWN)


def flat(x: Array) -> Array:
    """Return `x` as a vector."""
    return arrays.namespace(x).reshape(x, (-1,))


def fits_worse(task: Task, x: Array, other: Array) -> bool:
    """Say whether `x` leaves a larger residual than `other`, by more than rounding can."""
    rounding = float(task.accuracy**0.75) * task.B.norm(task.b)
    return task.start_at(x).residual_norm > task.start_at(other).residual_norm + rounding


def mapped(settings: Settings, change: Callable[[Iterate], Iterate]) -> Any:
    """Return the callback, if there is one, for iterates that it is to see with a `change`."""
    callback = settings.callback
    return callback and (lambda it: callback(change(it)))


def continued(
    first: Result,
    task: Task,
    run: Callable[[Task], Result],
    is_worse: Callable[[Array, Array], bool],
) -> Result:
    """Return `first`, and after it a solve with the steps that are left.

    If its x `is_worse` than the first's, the answer and its figures stay the first's.
    """
    settings, done = task.settings, first.iterations
    if done >= settings.max_iterations:
        return replace(first, stop_reason=StopReason.MAX_ITERATIONS)
    callback = mapped(settings, lambda it: replace(it, iteration=done + it.iteration))
    settings = replace(settings, max_iterations=settings.max_iterations - done, callback=callback)
    second = run(replace(task, settings=settings))
    x, figures = second.x, [second.residual_norms, second.regularizations]
    if second.stop_reason is not StopReason.CALLBACK and is_worse(flat(x), flat(first.x)):
        x = first.x
        if done:
            figures = [
                np.full(second.iterations, f[-1])
                for f in (first.residual_norms, first.regularizations)
            ]
    return Result(
        x,
        done + second.iterations,
        second.stop_reason,
        np.append(first.residual_norms, figures[0]),
        np.append(first.regularizations, figures[1]),
        orthogonality_loss=second.orthogonality_loss,
    )


def checked(method: Method, task: Task, result: Result) -> Result:
    """Return `result` if its claim is true. Else refine x, with the columns of A scaled alike."""
    columns, before = optimality.Columns(task), math.inf
    try:
        while result.stop_reason in (*ENDED, StopReason.SETTLED, StopReason.DISCREPANCY):
            here = task.start_at(flat(result.x))
            if result.stop_reason is StopReason.DISCREPANCY:
                excess = here.residual_norm / (SAFETY**2 * task.settings.noise_norm)  # type: ignore[operator]
            else:
                excess = optimality.excess(task, here, columns)
            if excess <= 1:
                break
            if not excess < before / 2:
                return replace(result, stop_reason=StopReason.INEXACT)
            # A scaling would change what a preconditioner means.
            scales = None if task.settings.preconditioner else columns.scales()
            refine = partial(_from, method, here.x, scales, result.iterations)
            result, before = (
                continued(result, task, refine, partial(fits_worse, task)),
                excess,
            )
    except RankStopped:
        return replace(result, stop_reason=StopReason.CALLBACK)
    return result


def _from(method: Method, x: Array, S: Array, done: int, task: Task) -> Result:
    """Solve from `x`, after `done` steps; for x / S if that diagonal is given."""
    A, settings, xp = task.A, task.settings, arrays.namespace(x)
    if S is None:
        M: Any = settings.preconditioner
        later = M if settings.has_constant_m else lambda x, k: M(x, done + k)
        return iterate(
            method, replace(task, settings=replace(settings, x0=x, preconditioner=later))
        )

    def unscaled(y: Array) -> Array:
        return xp.reshape(multiply(flat(y), S), task.shape)

    settings = replace(
        settings,
        x0=x / S,
        bounds=settings.bounds and (settings.bounds[0] / S, settings.bounds[1] / S),
        callback=mapped(settings, lambda it: replace(it, x=unscaled(it.x))),
    )
    scaled = with_scaled_columns(A, S)
    result = iterate(method, replace(task, A=scaled, settings=settings))
    return replace(result, x=unscaled(result.x))


def checked_in_m_norm(task: Task, result: Result) -> Result:
    """Check that M⁻¹ Aᴴ r = λ² (x − x0). With M⁻¹ alone, no other method can refine that."""
    settings, here = task.settings, task.start_at(flat(result.x))
    if not (size := here.residual_norm):
        return result
    P, lam = (
        inverse_at(settings.preconditioner, here.x, 1),
        float(result.regularizations[-1:].sum()),
    )
    move = here.x if settings.x0 is None else here.x - settings.x0
    gradient = combine(
        1.0, P(task.A.rmatvec(scale(1 / size, here.r))), -lam, scale(lam / size, move)
    )
    columns = optimality.Columns(task, lambda u: P(task.A.rmatvec(u)))
    solved = optimality.excess(task, here, columns, gradient) <= 1
    return result if solved else replace(result, stop_reason=StopReason.INEXACT)
