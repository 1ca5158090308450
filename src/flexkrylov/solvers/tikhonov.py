"""Tikhonov's problem, restated as the plain one [A; λ L] x = [b; λ L x0]."""

from __future__ import annotations

import math
from collections.abc import Callable

from ..backend import arrays
from ..backend.arrays import Array
from ..backend.vectors import scale
from ..operators.algebra import vstack
from ..operators.protocol import Operator, Products, identity, times
from .settings import penalty_operator
from .stopping import default_rtol
from .task import Figures, Task


def with_rows(task: Task, A: Operator, L: Operator) -> Operator:
    """Return [A; L]. Every rank has the rows of L, so give it `rank_share` of their weight."""
    return vstack([A, Products(L.shape, L.matvec, lambda y: task.B.summed(L.rmatvec(y)))])


def rank_share(task: Task) -> float:
    """Return the factor on rows that every rank has."""
    return 1 / math.sqrt(len(task.B.total([0])))


def stacked(task: Task, current_x: Callable[[], Array]) -> Task:
    """Return the plain task. Its figures are Tikhonov's, at the `current_x`."""
    A, settings, (m, n) = task.A, task.settings, task.A.shape
    lam, x0 = settings.regularization, settings.x0
    assert isinstance(lam, float)
    L = penalty_operator(settings.penalty, task.b, n) or Products((n, n), identity, identity)
    center = arrays.zeros(L.shape[0], task.b) if x0 is None else scale(1.0, L.matvec(x0))

    def figures(whole: Figures) -> Figures:
        size, penalty = whole.residual_norm, lam * task.X.norm(L.matvec(current_x()) - center)
        return Figures(math.sqrt(max((size - penalty) * (size + penalty), 0.0)), lam)

    plain = task.with_settings(regularization=None, penalty=None, noise_norm=None)
    weight = lam * rank_share(task)
    return plain.restated(
        A=with_rows(task, A, times(weight, L)),
        b=arrays.joined([task.b, scale(weight, center)]),
        rtol=default_rtol(plain.settings, task.b) if settings.rtol is None else settings.rtol,
        given=None,
        data_adjoint=None if settings.penalty is None else lambda y: A.rmatvec(y[:m]),
        figures=figures,
    )
