"""The solvers by name."""

from __future__ import annotations

from ..backend.arrays import Array
from ..operators.protocol import Operator
from .faflsmr import FaFLSMR, faflsmr
from .faflsqr import FaFLSQR, faflsqr
from .fcgls import FCGLS, fcgls
from .flsqr import FLSQR, flsqr
from .recurrence import Method, Precondition, Recurrence
from .settings import Settings
from .task import Task

SOLVERS = {"faflsqr": faflsqr, "flsqr": flsqr, "fcgls": fcgls, "faflsmr": faflsmr}
RECURRENCES: dict[str, Method] = {
    "faflsqr": FaFLSQR,
    "flsqr": FLSQR,
    "fcgls": FCGLS,
    "faflsmr": FaFLSMR,
}


def begin(method: str, A: Operator, b: Array, precondition: Precondition) -> Recurrence | None:
    """Start one of `SOLVERS` with a window of 1, for a caller that takes the steps itself.

    Nothing is checked or copied. Returns None if `b` is 0.
    """
    task = Task(A, b, Settings(window=1, preconditioner=lambda x, k: precondition), 0.0)
    start = task.start()
    return RECURRENCES[method](task, start) if start.residual_norm else None
