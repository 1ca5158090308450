"""Several right-hand sides. Each has a solve of its own, and they share their products with A."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...backend import arrays
from ...errors import InputValueError
from ...operators import lockstep
from ...operators.protocol import as_matrix, is_ours, shapes_of
from ..objectives.terms import Goal
from ..result import Result, StopReason
from .inputs import Call
from .routes import Solver

#: The reason that is told for all is one that is not among these, if any is.
GOOD_ENDS = (
    *(StopReason.CONVERGED, StopReason.MINIMIZED, StopReason.BREAKDOWN),
    *(StopReason.SETTLED, StopReason.DISCREPANCY),
)
#: So many solves run side by side at the most, and hold so many numbers in their bases.
MAX_TOGETHER, MAX_STORED = 32, 1 << 27

Column = tuple[Solver | Goal, Call]


def split(asked: Solver | Goal, call: Call) -> list[Column]:
    """Return the call for each column of b; none if it is a single right-hand side."""
    A, settings, noise = as_matrix(call.A, rowless=True), call.settings, call.settings.noise_norm
    shape = tuple((call.b if hasattr(call.b, "shape") else arrays.as_array(call.b, "b")).shape)
    several = len(shape) == 2 and shape[0] == A.shape[0] and shape != shapes_of(A)[0]
    count = shape[1] if several and shape[1] else 1
    if isinstance(noise, list) and len(noise) != count:
        raise InputValueError(
            f"noise_norm has {len(noise)} entries but b has {count} right-hand side(s); pass one "
            "number, or one for each column of b"
        )

    def column(j: int) -> Column:
        def its(value: Any) -> Any:
            if isinstance(value, list | tuple) or hasattr(value, "iloc"):  # Pandas goes by labels.
                value = np.asarray(value)
            return value[:, j] if tuple(getattr(value, "shape", ()))[1:] == (count,) else value

        delta = noise[j] if isinstance(noise, list) else noise
        own = replace(settings, x0=its(settings.x0), noise_norm=delta)
        goal = asked
        if isinstance(asked, Goal):
            goal = replace(
                asked, terms=tuple(replace(t, center=its(t.center)) for t in asked.terms)
            )
        return goal, Call(call.A, its(call.b), own, its(call.weights))

    return list(map(column, range(count))) if count > 1 else []


def solve_all(solve: Callable[[Solver | Goal, Call], Result], columns: list[Column]) -> Result:
    """Solve for each column, side by side where that cannot change what a user's function sees."""
    asked, (A, _, settings, _) = columns[0]
    functions = [settings.preconditioner, settings.regularization]
    functions += [term.prox for term in asked.terms] if isinstance(asked, Goal) else []
    functions += [] if settings.has_operator_penalty else [settings.penalty]
    has_state = any(callable(f) and not is_ours(f) for f in functions) or settings.callback
    if has_state or settings.comm is not None or not lockstep.has_block_products(A):
        return _side_by_side([solve(*column) for column in columns])
    kept = settings.window or settings.restart or settings.max_iterations
    stored = sum(as_matrix(A).shape) * (1 if isinstance(asked, Goal) else max(kept, 1))
    together = int(np.clip(MAX_STORED // stored, 1, MAX_TOGETHER))
    return _side_by_side(lockstep.run([partial(solve, *c) for c in columns], together))


def _side_by_side(results: list[Result]) -> Result:
    """Return the results of the columns as one. A column that has ended keeps its last figures."""
    steps, xp = max(result.iterations for result in results), arrays.namespace(results[0].x)

    def table(name: str) -> np.ndarray:
        rows = [row for row in (getattr(result, name) for result in results) if len(row)]
        return np.array([np.pad(row, (0, steps - len(row)), "edge") for row in rows], ndmin=2)

    reasons, gaps = [r.stop_reason for r in results], [r.gap for r in results if r.gap is not None]
    return Result(
        xp.stack([result.x for result in results], axis=-1),
        steps,
        next((reason for reason in reasons if reason not in GOOD_ENDS), reasons[0]),
        np.linalg.norm(table("residual_norms"), axis=0),
        table("regularizations").max(axis=0),
        table("objectives").sum(axis=0),
        results[-1].orthogonality_loss,
        "; or ".join(dict.fromkeys(result.method for result in results)),
        sum(result.products for result in results),
        sum(gaps) if len(gaps) == len(results) else None,
        tuple(results),
    )
