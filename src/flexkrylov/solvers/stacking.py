"""Tikhonov's problem with a penalty L, restated as the plain one [A; λ L] x = [b; λ L x0]."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from ..backend import arrays
from ..backend.arrays import Array
from ..backend.vectors import combine, scale
from ..operators.protocol import Products
from .objectives.penalties import penalty_for
from .settings import Settings
from .stopping import default_rtol
from .task import Task


def has_operator_penalty(settings: Settings) -> bool:
    """Say whether the penalty is an L, and not a function that gives J_k."""
    L = settings.penalty
    return L is not None and (hasattr(L, "matvec") or not callable(L))


def stacked(task: Task) -> tuple[Task, Callable[[Array, float], float]]:
    """Return the plain task; and the function that takes its x and ‖r‖ to ‖b − A x‖."""
    A, settings, xp, (m, n) = task.A, task.settings, arrays.namespace(task.b), task.A.shape
    lam = settings.regularization
    assert isinstance(lam, float)
    L = penalty_for(settings.penalty, 2.0, task.b, n)
    below = L.forward(arrays.zeros(n, task.b) if settings.x0 is None else settings.x0)
    # Every rank has the rows of L, with a share of their weight.
    share = lam / math.sqrt(len(task.B.total([0])))
    operator = Products(
        (m + below.shape[0], n),
        lambda x: xp.concat([A.matvec(x), scale(share, L.forward(x))]),
        lambda y: combine(1.0, A.rmatvec(y[:m]), share, task.B.summed(L.adjoint(y[m:]))),
    )

    def misfit(x: Array, whole: float) -> float:
        penalty = lam * task.X.norm(L.forward(x) - below)
        return math.sqrt(max((whole - penalty) * (whole + penalty), 0.0))

    plain = replace(settings, regularization=None, penalty=None, noise_norm=None)
    rtol = default_rtol(plain, task.b) if settings.rtol is None else settings.rtol
    b = xp.concat([task.b, scale(share, below)])
    above = None if settings.penalty is None else lambda y: A.rmatvec(y[:m])
    return replace(
        task, A=operator, b=b, settings=plain, rtol=rtol, given=None, data_adjoint=above
    ), misfit
