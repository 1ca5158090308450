"""The four solvers."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any, TypeVar, Unpack

from ..backend.arrays import Array
from ..operators.protocol import Operator
from .cgls import Cgls
from .damped import Damped
from .driver import solve
from .hybrid import Hybrid
from .lsmr import Lsmr
from .lsqr import Lsqr
from .processes import FGK, FaFGK, Process
from .recurrence import Method, Recurrence, Task
from .result import Result
from .rules import rule_for
from .settings import Keywords, Settings

F = TypeVar("F", bound=Callable[..., Result])


def _with_keywords(*refused: str) -> Callable[[F], F]:
    """Show a solver's keywords, but for those `refused`, in its signature and so in `help`."""

    def show(solver: F) -> F:
        signature = inspect.signature(solver)
        keywords = (
            inspect.Parameter(f.name, inspect.Parameter.KEYWORD_ONLY, default=f.default)
            for f in fields(Settings)
            if f.name not in refused
        )
        own = [p.replace(annotation=p.empty) for p in signature.parameters.values()][:-1]
        solver.__signature__ = signature.replace(parameters=[*own, *keywords])  # type: ignore[attr-defined]
        return solver

    return show


@_with_keywords()
def faflsqr(A: Any, b: Any, **keywords: Unpack[Keywords]) -> Result:
    """Minimise ‖b − A x‖ by Fast Flexible LSQR.

    A step makes one product with A and one with Aᴴ, and has one long recurrence. Two sets of
    vectors are stored.

    Parameters
    ----------
    A
        A dense matrix, a SciPy or CuPy sparse matrix, or an object with `shape`, `matvec` and
        `rmatvec` on flat vectors; `operators.from_functions` makes one of two functions.
    b
        The data. It decides the array library, the device and the precision. In the operator's
        own shape, such as that of an image, it gives an x in the shape of the operator's argument.
        Masked entries are left out.

    Other Parameters
    ----------------
    x0 : array, default zeros
        The start. It is never modified, and a penalty applies to x − x0.
    preconditioner : callable, optional
        `f(x, k)` is given x_{k-1} and k = 1, 2, ... and returns M_k⁻¹, either as its diagonal or
        as a function of a vector.
    noise_norm : float, optional
        The norm δ of the noise in `b`. Without `regularization`, the solve stops once
        ‖b − A x‖ ≤ 1.01 δ.
    regularization : float, str or callable, optional
        Makes the solve hybrid. A number λ; one of "discrepancy", "gcv", "wgcv", "upre", "lcurve"
        and "ncp"; or a function that takes a `ProjectedProblem` and returns λ.
    penalty : operator or callable, optional
        Replaces the penalty λ² ‖y‖². An operator L gives λ² ‖L (x − x0)‖²; a function of k that
        returns a matrix J_k gives λ² ‖J_k y‖².
    max_iterations : int, default 100
        The most steps to take.
    rtol : float, optional
        A plain solve stops once ‖r‖ ≤ rtol ‖b‖ or ‖Aᴴ r‖ ≤ rtol ‖A‖ ‖r‖; the default is
        eps^0.75. A hybrid solve stops once three steps in a row have each moved x by at most
        rtol ‖x‖; the default is 0.002, or eps^0.625 for a fixed λ with no preconditioner.
        By default a rule's solve also stops once λ and ‖r‖ have been steady for 20 steps.
        0 turns all this off.
    window : int, optional
        Keep only this many vectors of each set, so that memory does not grow with k.
    restart : int, optional
        Start again from the current x after this many steps.
    nonnegative : bool, default False
        Keep every x_k at or above 0: the same as `bounds=(0, None)`.
    bounds : (low, high), optional
        Keep every x_k within them. Each is a number, an array like x, or None.
    orthogonalization : {"block", "mgs"}
        "mgs" is the vector-by-vector loop of modified Gram-Schmidt, kept as a reference.
    callback : callable, optional
        Called after each step with an `Iterate`. Returning True stops the solve.

    Returns
    -------
    Result
    """
    return _lsqr(FaFGK, A, b, Settings.parse("faflsqr", keywords, {}))


@_with_keywords()
def flsqr(A: Any, b: Any, **keywords: Unpack[Keywords]) -> Result:
    """Minimise ‖b − A x‖ by flexible LSQR.

    It has two long recurrences and stores three sets of vectors. The arguments are those of
    `faflsqr`.
    """
    return _lsqr(FGK, A, b, Settings.parse("flsqr", keywords, {}))


@_with_keywords("regularization", "penalty")
def fcgls(A: Any, b: Any, *, modified: bool = False, **keywords: Unpack[Keywords]) -> Result:
    """Minimise ‖b − A x‖ by flexible CGLS, whose iterates are those of `faflsqr`.

    The arguments are those of `faflsqr`, without `regularization` and `penalty`. With `modified`,
    q = A p is computed by a second product with A in place of its recurrence.
    """
    refused = dict.fromkeys(("regularization", "penalty"), "it has no projected problem")
    return solve(partial(Cgls, modified=modified), A, b, Settings.parse("fcgls", keywords, refused))


@_with_keywords("regularization", "penalty", "nonnegative", "bounds")
def faflsmr(A: Any, b: Any, **keywords: Unpack[Keywords]) -> Result:
    """Minimise ‖b − A x‖ by Fast Flexible LSMR, in which ‖Aᴴ r‖ never rises.

    The arguments are those of `faflsqr`, without `regularization`, `penalty` and the bounds.
    """
    reason = "that would let ‖Aᴴ r‖ rise"
    refused = dict.fromkeys(("regularization", "penalty", "nonnegative", "bounds"), reason)
    return solve(Lsmr, A, b, Settings.parse("faflsmr", keywords, refused))


def _lsqr(process: type[Process], A: Any, b: Any, settings: Settings) -> Result:
    regularization = settings.regularization
    method: Method
    if regularization is None:
        method = partial(Lsqr, process)
    elif settings.window is not None and isinstance(regularization, float):
        method = partial(Damped, process)
    else:
        rule_for(regularization, settings.noise_norm)  # Refuses a rule that cannot work.
        method = partial(Hybrid, process)
    return solve(method, A, b, settings)


SOLVERS = {"faflsqr": faflsqr, "flsqr": flsqr, "fcgls": fcgls, "faflsmr": faflsmr}


def begin(method: str, A: Operator, b: Array) -> Recurrence | None:
    """Start one of `SOLVERS` with a window of 1, for a caller that takes the steps itself.

    Nothing is checked or copied. Returns None if `b` is 0.
    """
    task = Task(A, b, Settings(window=1), 0.0)
    recurrences: dict[str, Method] = {
        "faflsqr": partial(Lsqr, FaFGK),
        "flsqr": partial(Lsqr, FGK),
        "fcgls": partial(Cgls, modified=False),
        "faflsmr": Lsmr,
    }
    start = task.start()
    return recurrences[method](task, start) if start.residual_norm else None
