"""Fast Flexible LSQR: Algorithm 4 of Mikušová and Hnětynková, arXiv:2506.19666.

The process of `fafgk` gives A Z_k = U_{k+1} N_k with U orthonormal. So over x = x_0 + Z_k y,

    ‖b − A x‖ = ‖β₁ e₁ − N_k y‖.

Givens rotations reduce [N_k, β₁ e₁] to [G_k, f_k] with G_k upper triangular, and the minimiser is
x_k = x_0 + D_k f_k with D_k = Z_k G_k⁻¹. Each step adds a column to D and an entry to f, so U and D
are all that is stored. With a constant M this is preconditioned LSQR.
"""

from __future__ import annotations

from typing import Any, Unpack

from ..backend.arrays import Array
from ..backend.vectors import combine
from .fafgk import FaFGK
from .hybrid import regularized
from .least_squares import solve
from .process import Process
from .recurrence import Precondition, Recurrence
from .result import Result
from .rotations import Rotations
from .settings import Keywords, Settings, with_keywords
from .task import Start, Task


class FaFLSQR(Recurrence):
    """The state after step k."""

    PROCESS: type[Process] = FaFGK

    def __init__(self, task: Task, start: Start, *, keeps_residual: bool = True) -> None:
        super().__init__(task, start)
        self.process = self.PROCESS(task, start)
        self.qr = Rotations(start, task.settings.window)
        self._D = task.x_basis()
        # With a window and a changing M, U is not orthonormal, so ‖r‖ must come from r itself.
        self._r: Array = start.r if task.settings.forgets and keeps_residual else None

    def step(self, precondition: Precondition) -> None:
        process = self.process
        step = process.step(precondition)  # z_k, u_{k+1} and column k of N
        gradient = process.gradient_norm(step, *self.qr.residual_update)
        self.end_if_solved(gradient / process.norm_estimate / self.residual_norm)
        g, g_kk, f_k = self.qr.push(step.n)  # column k of G, and entry k of f
        # d_k = (z_k − Σ g_{i,k} d_i) / g_{k,k}
        d = self._D.expand([-g_ik / g_kk for g_ik in g], 1 / g_kk, step.z)
        del step
        self.x = combine(1.0, self.x, f_k, d)  # x_k = x_{k-1} + f_k d_k
        self._D.append(d)
        self._update_residual()

    def _update_residual(self) -> None:
        if self._r is None:
            self.residual_norm = abs(self.qr.phi)
        else:
            keep, weight = self.qr.residual_update
            self._r = combine(keep, self._r, weight, self.process.U[-1])
            self.residual_norm = self.task.B.norm(self._r)

    @property
    def residual(self) -> Array:
        return super().residual if self._r is None else self._r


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
        Masked entries are left out. Several right-hand sides, as columns, are solved one by one.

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
    storage : {"full", "half"}
        "half" keeps the stored sets in 16 bits an entry, which halves the memory and the traffic
        of a long solve in float32. They are then orthogonal to about 1e-5. A solve that is as exact
        as that allows stops with `StopReason.ROUNDED`.
    callback : callable, optional
        Called after each step with an `Iterate`. Returning True stops the solve.
    comm : mpi4py communicator, optional
        Each rank passes its own rows of A and b, and gets the whole x. `noise_norm` is that of the
        whole b.

    Returns
    -------
    Result
    """
    settings = Settings.parse("faflsqr", keywords, {})
    return solve(FaFLSQR, A, b, settings, regularized(FaFGK, settings))
