"""A few steps of the library's solver, for a caller that looks at each."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from ...backend.arrays import Array
from ...operators.protocol import Operator
from ...solvers.interface.functions import begin
from ...solvers.methods.recurrence import Precondition, Recurrence
from ...solvers.result import Breakdown

#: A solve ends at a step that gains less than this share of what all its steps have.
TOLERANCE = 0.02


def iterates(
    method: str, A: Operator, b: Array, precondition: Precondition, steps: int
) -> Iterator[Recurrence]:
    """Yield the solver of min ‖b − A x‖ after each of up to `steps` steps."""
    solver = begin(method, A, b, precondition)
    del b
    if solver is None:
        return
    start = solver.residual_norm
    with contextlib.suppress(Breakdown):
        for _ in range(steps):
            before = solver.residual_norm
            solver.step(precondition)
            yield solver
            after = solver.residual_norm
            if before**2 - after**2 < TOLERANCE * (start**2 - after**2):
                return
