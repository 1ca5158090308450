"""A least-squares solve as its keywords promise it, also where a Krylov space cannot deliver that.

A Krylov space is made from Aᴴ alone. It need not hold the minimiser under a penalty L, within
bounds, or among the many x that fit b exactly. There the problem is restated, or handed over.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..backend import arrays
from ..backend.arrays import Array
from ..backend.sparse import column_norms
from ..operators.protocol import Products
from ..preconditioners import Sparse
from . import calling, gradients
from .driver import iterate
from .minimize import Terms, descend
from .recurrence import Method
from .result import Iterate, Result, StopReason
from .rules.discrepancy import SAFETY
from .settings import Settings
from .stacking import has_operator_penalty, stacked
from .task import Task

ENDED = (StopReason.CONVERGED, StopReason.BREAKDOWN)
#: Beyond this ratio of A's columns, the normwise test of ‖Aᴴ r‖ can miss the small ones.
MAX_COLUMN_RATIO = 100.0
#: An exact fit by a sparse x is sought to this share of ‖b‖.
EXACT_FIT = 1e-4


def solve(
    plain: Method, A: Any, b: Any, settings: Settings, hybrid: Method | None = None
) -> Result:
    """Solve by the method `plain`, or by its `hybrid` form."""
    differentiate: calling.Differentiate | None = partial(
        gradients.attached, partial(iterate, plain)
    )
    if hybrid and settings.preconditioner and getattr(plain, "__name__", "") == "FLSQR":
        differentiate = None  # Its ‖y‖ is not the M-norm of x.
    return calling.solve(partial(_run, plain, hybrid), A, b, settings, differentiate)


def _run(plain: Method, hybrid: Method | None, task: Task) -> Result:
    settings = task.settings
    if hybrid is None:
        result = iterate(plain, task)
        return _sparsest(task, result) or _equilibrated(plain, task, result) or result
    fixed, general = isinstance(settings.regularization, float), has_operator_penalty(settings)
    tikhonov = settings.preconditioner is None and (general or settings.penalty is None)
    if tikhonov and settings.bounds is not None and fixed:
        return _tikhonov(task)
    if not (tikhonov and general) or settings.restart:
        return iterate(hybrid, task)
    if settings.regularization == "discrepancy":
        return _tikhonov(task)
    if fixed:
        return _by_stacking(plain, task)
    first = iterate(hybrid, task)
    if (
        first.stop_reason not in (*ENDED, StopReason.SETTLED)
        or not first.regularizations[-1:].any()
    ):
        return first
    lam = float(first.regularizations[-1])  # The rule's choice, with which x is then the minimiser.
    finish = _tikhonov if settings.bounds is not None else partial(_by_stacking, plain)
    return _continued(first, task, finish, regularization=lam) or first


def _continued(
    first: Result, task: Task, run: Callable[[Task], Result], **changes: Any
) -> Result | None:
    """Return `first`, and after it a solve with the steps that are left; None if there are none."""
    settings, done = task.settings, first.iterations
    if done >= settings.max_iterations:
        return replace(first, stop_reason=StopReason.MAX_ITERATIONS)
    callback = _mapped(settings, lambda it: replace(it, iteration=done + it.iteration))
    settings = replace(
        settings, max_iterations=settings.max_iterations - done, callback=callback, **changes
    )
    second = run(replace(task, settings=settings))
    return Result(
        second.x,
        done + second.iterations,
        second.stop_reason,
        np.append(first.residual_norms, second.residual_norms),
        np.append(first.regularizations, second.regularizations),
        orthogonality_loss=second.orthogonality_loss,
    )


def _mapped(settings: Settings, change: Callable[[Iterate], Iterate]) -> Any:
    callback = settings.callback
    return callback and (lambda it: callback(change(it)))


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
        callback=_mapped(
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


def _by_stacking(plain: Method, task: Task) -> Result:
    """Minimise ‖b − A x‖² + λ² ‖L (x − x0)‖² as the plain problem [A; λ L] x = [b; λ L x0]."""
    tall, misfit = stacked(task)
    lam, callback, norms = task.settings.regularization, task.settings.callback, []

    def watch(it: Iterate) -> object:
        norms.append(misfit(arrays.namespace(it.x).reshape(it.x, (-1,)), it.residual_norm))
        return callback and callback(replace(it, residual_norm=norms[-1], regularization=lam))  # type: ignore[arg-type]

    result = iterate(plain, replace(tall, settings=replace(tall.settings, callback=watch)))
    return replace(result, residual_norms=np.array(norms), regularizations=np.full(len(norms), lam))


def _sparsest(task: Task, first: Result) -> Result | None:
    """If `Sparse` has fitted a wide system exactly, go on to the fit of least ‖x‖ₚ."""
    settings, (rows, columns) = task.settings, task.A.shape
    if not isinstance(settings.preconditioner, Sparse) or settings.preconditioner.p >= 2:
        return None
    if first.stop_reason not in (*ENDED, StopReason.DISCREPANCY) or not first.iterations:
        return None
    size = task.B.norm(task.b)
    if first.residual_norms[-1] > EXACT_FIT * size or task.B.total(np.array(rows)) >= columns:
        return None
    terms = Terms(p=max(float(settings.preconditioner.p), 0.1))

    def run(task: Task) -> Result:
        result = descend(replace(task, rtol=1e-4), terms)
        return replace(result, regularizations=0 * result.regularizations)

    target = settings.noise_norm or EXACT_FIT * size
    return _continued(
        first, task, run, regularization="discrepancy", noise_norm=target, window=None
    )


def _equilibrated(plain: Method, task: Task, first: Result) -> Result | None:
    """If a matrix's small columns have been left unsolved, go on with the columns scaled alike."""
    settings = task.settings
    ordinary = settings.preconditioner is None and settings.bounds is None and settings.comm is None
    if not ordinary or first.stop_reason not in ENDED or not first.iterations or task.given is None:
        return None
    if first.residual_norms[-1] <= task.rtol * task.B.norm(task.b):
        return None
    sizes = column_norms(task.given)
    if sizes is None or not sizes.max() > MAX_COLUMN_RATIO * sizes[sizes > 0].min(initial=np.inf):
        return None
    x, scales = (
        arrays.namespace(task.b).reshape(first.x, (-1,)),
        1 / np.where(sizes > 0, sizes, np.inf),
    )
    start = task.start_at(x)
    cosines = abs(arrays.to_host(task.A.rmatvec(start.r))) * scales
    rounding = 100 * task.accuracy * task.B.norm(task.b)
    if cosines.max() <= max(100 * task.rtol * start.residual_norm, rounding):
        return None
    A, S, xp = task.A, arrays.to_like(scales, task.b), arrays.namespace(task.b)
    scaled = Products(A.shape, lambda y: A.matvec(S * y), lambda u: S * A.rmatvec(u))

    def unscaled(y: Array) -> Array:
        return xp.reshape(x + S * xp.reshape(y, (-1,)), task.shape)

    def run(task: Task) -> Result:
        callback = _mapped(task.settings, lambda it: replace(it, x=unscaled(it.x)))
        rest = replace(
            task, A=scaled, b=start.r, settings=replace(task.settings, callback=callback)
        )
        return replace(result := iterate(plain, rest), x=unscaled(result.x))

    return _continued(first, task, run, x0=None)
