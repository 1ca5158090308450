"""A least-squares solve as its keywords promise it, also where a Krylov space cannot deliver that.

A Krylov space is made from Aᴴ alone. It need not hold the minimiser under a penalty L, within
bounds, or among the many x that fit b exactly. There the problem is restated, or handed over.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array
from ...preconditioners import Sparse
from ..driver import iterate
from ..hybrid.rules.discrepancy import SAFETY
from ..methods.recurrence import Method
from ..refinement import ENDED, checked, checked_in_m_norm, continued, fits_worse, flat, mapped
from ..result import Iterate, Result, StopReason
from ..settings import Settings
from ..stacking import has_operator_penalty, stacked
from ..task import Task
from . import calling, gradients
from .minimize import Terms, descend

#: An exact fit by a sparse x is sought to this share of ‖b‖.
EXACT_FIT = 1e-4
#: A sparser x still counts as a fit with this many times that residual.
NEARLY = 3.0


def solve(
    plain: Method,
    A: Any,
    b: Any,
    settings: Settings,
    hybrid: Method | None = None,
    *,
    in_m_norm: bool = True,
) -> Result:
    """Solve by the method `plain`, or by its `hybrid` form, whose penalty may be `in_m_norm`."""
    differentiate = partial(gradients.attached, partial(_plain, plain)) if in_m_norm else None
    return calling.solve(partial(_run, plain, hybrid, in_m_norm), A, b, settings, differentiate)


def _run(plain: Method, hybrid: Method | None, in_m_norm: bool, task: Task) -> Result:
    settings = task.settings
    if hybrid is None:
        return _sparsest(task, _plain(plain, task))
    fixed, general = isinstance(settings.regularization, float), has_operator_penalty(settings)
    tikhonov = settings.preconditioner is None and (general or settings.penalty is None)
    if tikhonov and settings.bounds is not None and fixed:
        return _tikhonov(task)
    if settings.restart:  # The penalty is then on the change since the restart.
        return iterate(hybrid, task)
    if tikhonov and general and settings.regularization == "discrepancy":
        return _tikhonov(task)
    if tikhonov and general and fixed:
        return _by_stacking(plain, task)
    first = iterate(hybrid, task)
    if first.stop_reason not in (*ENDED, StopReason.SETTLED):
        return first
    if fixed and (tikhonov or (general and settings.has_constant_m)):
        return _by_stacking(plain, task, first)
    if fixed and in_m_norm and settings.has_constant_m and settings.penalty is None:
        return checked_in_m_norm(task, first)
    if tikhonov and general and first.regularizations[-1:].any():
        return _with_the_rules_choice(plain, task, first)
    return first


def _plain(method: Method, task: Task) -> Result:
    return checked(method, task, iterate(method, task))


def _with_the_rules_choice(plain: Method, task: Task, first: Result) -> Result:
    """Go on to the minimiser for the λ that a rule has chosen."""
    settings = replace(task.settings, regularization=float(first.regularizations[-1]))
    task = replace(task, settings=settings)
    finish = (
        partial(_by_stacking, plain, start=flat(first.x)) if settings.bounds is None else _tikhonov
    )
    return continued(first, task, finish, partial(fits_worse, stacked(task)[0]))


def _tikhonov(task: Task) -> Result:
    """Minimise ‖b − A x‖² + λ² ‖L (x − x0)‖² within the bounds; `minimize`'s λ is our λ²."""
    settings, xp, x0 = task.settings, arrays.namespace(task.b), task.settings.x0
    lam, b, bounds = settings.regularization, task.b, settings.bounds
    if x0 is not None:
        b, bounds = task.start().r, bounds and (bounds[0] - x0, bounds[1] - x0)

    def unshifted(x: Array) -> Array:
        if x0 is None:
            return x
        x = xp.reshape(x, (-1,)) + x0
        if settings.bounds is not None:  # The sum may have rounded across one.
            x = xp.minimum(xp.maximum(x, settings.bounds[0]), settings.bounds[1])
        return xp.reshape(x, task.shape)

    shifted = replace(
        settings,
        x0=None,
        window=None,
        bounds=bounds,
        regularization=lam**2 if isinstance(lam, float) else lam,
        noise_norm=settings.noise_norm and SAFETY * settings.noise_norm,
        callback=mapped(
            settings,
            lambda it: replace(it, x=unshifted(it.x), regularization=it.regularization**0.5),
        ),
    )
    rtol = task.rtol if isinstance(lam, float) else min(task.rtol, 1e-4)
    result = descend(replace(task, b=b, settings=shifted, rtol=rtol), Terms(p=2.0))
    reason = (
        StopReason.SETTLED if result.stop_reason is StopReason.MINIMIZED else result.stop_reason
    )
    lams = (
        np.full(result.iterations, lam) if isinstance(lam, float) else result.regularizations**0.5
    )
    return Result(unshifted(result.x), result.iterations, reason, result.residual_norms, lams)


def _by_stacking(
    plain: Method, task: Task, first: Result | None = None, start: Array = None
) -> Result:
    """Minimise ‖b − A x‖² + λ² ‖L (x − x0)‖² as the plain problem [A; λ L] x = [b; λ L x0].

    It begins at `start`; or checks and continues the result `first` of a hybrid solve.
    """
    tall, misfit = stacked(task)
    lam, callback = task.settings.regularization, task.settings.callback
    norms = [] if first is None else first.residual_norms.tolist()

    def watch(it: Iterate) -> object:
        norms.append(misfit(flat(it.x), it.residual_norm))
        return callback and callback(replace(it, residual_norm=norms[-1], regularization=lam))  # type: ignore[arg-type]

    settings = replace(
        tall.settings, callback=watch, x0=tall.settings.x0 if start is None else start
    )
    tall = replace(tall, settings=settings)
    result = _plain(plain, tall) if first is None else checked(plain, tall, first)
    return replace(result, residual_norms=np.array(norms), regularizations=np.full(len(norms), lam))


def _sparsest(task: Task, first: Result) -> Result:
    """If `Sparse` has fitted a wide system exactly, go on to the fit of least ‖x‖ₚ."""
    settings, (rows, columns) = task.settings, task.A.shape
    if not isinstance(settings.preconditioner, Sparse) or settings.preconditioner.p >= 2:
        return first
    if first.stop_reason not in (*ENDED, StopReason.DISCREPANCY) or not first.iterations:
        return first
    size = task.B.norm(task.b)
    if first.residual_norms[-1] > EXACT_FIT * size or task.B.total(np.array(rows)) >= columns:
        return first
    terms = Terms(p=max(float(settings.preconditioner.p), 0.1))
    target = settings.noise_norm or EXACT_FIT * size

    def run(task: Task) -> Result:
        result = descend(replace(task, rtol=1e-4), terms)
        return replace(result, regularizations=0 * result.regularizations)

    def is_worse(x: Array, other: Array) -> bool:
        new, old = (float(arrays.namespace(v).sum(abs(v) ** terms.p)) for v in (x, other))
        return new > old or task.start_at(x).residual_norm > NEARLY * target

    settings = replace(settings, regularization="discrepancy", noise_norm=target, window=None)
    return continued(first, replace(task, settings=settings), run, is_worse)
