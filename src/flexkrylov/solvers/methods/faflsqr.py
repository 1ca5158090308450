"""Fast Flexible LSQR: Algorithm 4 of Mikušová and Hnětynková, arXiv:2506.19666.

The process of `fafgk` gives A Z_k = U_{k+1} N_k with U orthonormal. So over x = x_0 + Z_k y,

    ‖b − A x‖ = ‖β₁ e₁ − N_k y‖.

Givens rotations reduce [N_k, β₁ e₁] to [G_k, f_k] with G_k upper triangular, and the minimiser is
x_k = x_0 + D_k f_k with D_k = Z_k G_k⁻¹. Each step adds a column to D and an entry to f, so U and D
are all that is stored. With a constant M this is preconditioned LSQR.
"""

from __future__ import annotations

from ...backend.arrays import Array
from ...backend.vectors import combine
from ..task import Start, Task
from .fafgk import FaFGK
from .process import Process
from .recurrence import Precondition, Recurrence
from .rotations import Rotations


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
