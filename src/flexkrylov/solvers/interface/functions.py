"""The four solvers as users call them, and by their names."""

from __future__ import annotations

from functools import partial
from typing import Any, Unpack

from ...backend.arrays import Array
from ...operators.protocol import Operator
from ..methods.fafgk import FaFGK
from ..methods.faflsmr import FaFLSMR
from ..methods.faflsqr import FaFLSQR
from ..methods.fcgls import FCGLS
from ..methods.fgk import FGK
from ..methods.flsqr import FLSQR
from ..methods.recurrence import Method, Precondition, Recurrence
from ..result import Result
from ..settings import Keywords, Settings, with_keywords
from ..task import Task
from .calling import solve
from .inputs import Call
from .routes import Solver


@with_keywords()
def faflsqr(A: Any, b: Any, **keywords: Unpack[Keywords]) -> Result:
    """Minimise ‖b − A x‖ by Fast Flexible LSQR.

    A step makes one product with A and one with Aᴴ, and has one long recurrence. Two sets of
    vectors are stored.

    Parameters
    ----------
    A
        A dense matrix, a sparse matrix of SciPy, CuPy or JAX, or an object with `shape`,
        `matvec` and `rmatvec` on flat vectors, such as `operators.from_functions` makes.
    b
        The data. It decides the array library, the device and the precision. In the operator's
        own shape, such as that of an image, it gives an x in the shape of the operator's argument.
        Masked entries are left out. Several right-hand sides, as columns, share their products.

    Other Parameters
    ----------------
    x0 : array, default zeros
        The start. It is never modified, and a penalty applies to x − x0.
    preconditioner : callable, optional
        `f(x, k)` is given x_{k-1} and k = 1, 2, ... and returns M_k⁻¹, either as its diagonal or
        as a function of a vector.
    noise_norm : float or array, optional
        The norm δ of the noise in `b`, or in each of its columns. Without `regularization`, the
        solve stops once ‖b − A x‖ ≤ 1.01 δ.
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
        0 turns all this off. A least-squares solution is checked by its true gradient.
    window : int, optional
        Keep only this many vectors of each set, so that memory does not grow with k.
    restart : int, optional
        Start again from the current x after this many steps.
    nonnegative : bool, default False
        Keep every x_k at or above 0: the same as `bounds=(0, None)`.
    bounds : (low, high), optional
        Keep every x_k within them. Each is a number, an array like x, or None. With complex data
        they make x real.
    orthogonalization : {"block", "mgs"}
        "mgs" is the vector-by-vector loop of modified Gram-Schmidt, kept as a reference.
    storage : {"full", "half"}
        "half" keeps the stored sets in 16 bits an entry, which halves the memory and the traffic
        of a long solve in float32. They are then orthogonal to about 1e-5. A solve that is as exact
        as that allows stops with `StopReason.ROUNDED`.
    callback : callable, optional
        Called after each step with an `Iterate`. Returning True stops the solve.
    comm : mpi4py communicator, optional
        Each rank passes its own rows of A and b, and gets the whole x. `noise_norm` is that of the
        whole b.
    parameters : sequence of tensors, optional
        Those of PyTorch or JAX that a matrix-free `A` or `penalty` depends on. They get gradients;
        it is an error if the products do not lead back to one of them.

    Returns
    -------
    Result
    """
    solver = Solver("FaFLSQR", FaFLSQR, FaFGK)
    return solve(solver, Call(A, b, Settings.parse("faflsqr", keywords, {})))


@with_keywords()
def flsqr(A: Any, b: Any, **keywords: Unpack[Keywords]) -> Result:
    """Minimise ‖b − A x‖ by flexible LSQR.

    It has two long recurrences and stores three sets of vectors. The arguments are those of
    `faflsqr`.
    """
    solver = Solver("FLSQR", FLSQR, FGK, has_m_norm=False)
    return solve(solver, Call(A, b, Settings.parse("flsqr", keywords, {})))


@with_keywords("regularization", "penalty")
def fcgls(A: Any, b: Any, *, modified: bool = False, **keywords: Unpack[Keywords]) -> Result:
    """Minimise ‖b − A x‖ by flexible CGLS, whose iterates are those of `faflsqr`.

    The arguments are those of `faflsqr`, without `regularization` and `penalty`. With `modified`,
    q = A p is computed by a second product with A in place of its recurrence.
    """
    refused = dict.fromkeys(("regularization", "penalty"), "it has no projected problem")
    solver = Solver("modified FCGLS" if modified else "FCGLS", partial(FCGLS, modified=modified))
    return solve(solver, Call(A, b, Settings.parse("fcgls", keywords, refused)))


@with_keywords("regularization", "penalty", "nonnegative", "bounds")
def faflsmr(A: Any, b: Any, **keywords: Unpack[Keywords]) -> Result:
    """Minimise ‖b − A x‖ by Fast Flexible LSMR, in which ‖Aᴴ r‖ never rises.

    The arguments are those of `faflsqr`, without `regularization`, `penalty` and the bounds.
    """
    reason = "that would let ‖Aᴴ r‖ rise"
    refused = dict.fromkeys(("regularization", "penalty", "nonnegative", "bounds"), reason)
    return solve(
        Solver("FaFLSMR", FaFLSMR), Call(A, b, Settings.parse("faflsmr", keywords, refused))
    )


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
