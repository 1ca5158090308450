"""What every public solver does around its loop: ranks, columns, gradients, and the record."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np

from ... import notices
from ...backend import arrays, autodiff, devices, pool
from ...backend.arrays import Array
from ...backend.ranks import Distributed, RankStopped, checking
from ...backend.spaces import LOCAL
from ...backend.vectors import copied
from ...operators.protocol import ComplexResultError
from ..result import Iterate, Result, StopReason
from ..settings import Settings
from ..task import Task
from . import inputs

#: Of several right-hand sides, the reason that is told is one that is not among these, if any is.
GOOD_ENDS = (
    *(StopReason.CONVERGED, StopReason.MINIMIZED, StopReason.BREAKDOWN),
    *(StopReason.SETTLED, StopReason.DISCREPANCY),
)

Run = Callable[[Task], Result]
#: Takes the checked problem, its result, and A, b and the settings as they were given. Returns the
#: result with its gradients attached, or None if it has none.
Differentiate = Callable[[Task, Result, Any, Any, Settings], Result | None]
#: What needs a gradient and can have it, by the names under which it is detached.
DIFFERENTIABLE = r"(the result of )?(A|b|x0|penalty|regularization)(\.r?matvec)?"


def solve(
    run: Run, A: Any, b: Any, settings: Settings, differentiate: Differentiate | None = None
) -> Result:
    """Check the problem, and `run` it."""
    with checking(settings.comm):
        count = inputs.column_count(A, b)
    if count is not None:
        each = (inputs.column(b, settings, j, count) for j in range(count))
        return _side_by_side([solve(run, A, *column, differentiate) for column in each])
    space = LOCAL if settings.comm is None else Distributed(settings.comm)
    session = space.session() if isinstance(space, Distributed) else nullcontext()
    with session, autodiff.noting() as dropped:
        task, result = _solve_one(run, A, b, settings, space)
    wanted = [*dropped, *settings.traced]
    if not (wanted or any(map(autodiff.needs_gradient, settings.parameters))):
        return result
    attached = None
    if differentiate and settings.comm is None:
        attached = differentiate(task, result, A, b, settings)
    if lost := [name for name in wanted if not (attached and re.fullmatch(DIFFERENTIABLE, name))]:
        notices.warn(
            f"this solve passes no gradient on to {', '.join(lost)}. One does that has converged, "
            "with a fixed λ or none, no bounds and no changing preconditioner: to A, b, x0, λ and "
            "the penalty. Detach the data to say that none is wanted",
            UserWarning,
        )
    elif not attached:
        notices.warn("this solve passes no gradient on to its parameters", UserWarning)
    return attached or result


def _solve_one(run: Run, A: Any, b: Any, settings: Settings, space: Any) -> tuple[Task, Result]:
    # The recurrences look for NaN themselves, and name its source.
    with devices.current(b), pool.recycling(), np.errstate(all="ignore"):
        try:
            task = inputs.prepare(A, b, settings, space)
            return task, run(task)
        except ComplexResultError:  # An operator with no dtype shows it at its first product.
            if space is not LOCAL:  # The other ranks would not start again.
                raise
            task = inputs.prepare(A, b, settings, space, complex_valued=True)
            return task, run(task)


def _side_by_side(results: list[Result]) -> Result:
    """Return the results of the columns as one. A column that has ended keeps its last figures."""
    steps, xp = max(result.iterations for result in results), arrays.namespace(results[0].x)

    def table(name: str) -> np.ndarray:
        rows = [row for row in (getattr(result, name) for result in results) if len(row)]
        return np.array([np.pad(row, (0, steps - len(row)), "edge") for row in rows], ndmin=2)

    reasons = [result.stop_reason for result in results]
    return Result(
        xp.stack([result.x for result in results], axis=-1),
        steps,
        next((reason for reason in reasons if reason not in GOOD_ENDS), reasons[0]),
        np.linalg.norm(table("residual_norms"), axis=0),
        table("regularizations").max(axis=0),
        table("objectives").sum(axis=0),
        results[-1].orthogonality_loss,
    )


class Record:
    """The figures of each step, in the user's units, and the calls of the user's callback."""

    def __init__(self, task: Task) -> None:
        self._task, self._callback = task, task.settings.callback
        self.residual_norms: list[float] = []
        self.regularizations: list[float] = []
        self._objectives: list[float] = []

    @staticmethod
    def tries(step: Callable[[], object]) -> bool:
        """Take a `step`; return False if another rank's callback has stopped the solve."""
        try:
            step()
        except RankStopped:
            return False
        return True

    def add(
        self, x: Array, residual_norm: float, lam: float, objective: float | None = None
    ) -> bool:
        """Record a step; return whether the callback asks to stop."""
        self.residual_norms.append(residual_norm / self._task.factor)
        self.regularizations.append(lam / self._task.factor)
        if objective is not None:
            self._objectives.append(float(objective))
        if self._callback is None:
            return False
        figures = self.residual_norms[-1], self.regularizations[-1]
        answer = self._callback(Iterate(len(self.residual_norms), self._shaped(x), *figures))
        # True, of any library; a count or a list does not stop.
        return answer is True or ("bool" in str(getattr(answer, "dtype", "")) and bool(answer))

    def result(self, x: Array, reason: StopReason) -> Result:
        """Return the result."""
        norms, lams, objectives = map(
            np.array, (self.residual_norms, self.regularizations, self._objectives)
        )
        loss = max(self._task.settings.losses, default=None)
        return Result(
            self._shaped(x), len(self.residual_norms), reason, norms, lams, objectives, loss
        )

    def _shaped(self, x: Array) -> Array:
        return arrays.namespace(x).reshape(copied(x), self._task.shape)
