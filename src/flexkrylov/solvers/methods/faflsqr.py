"""Fast Flexible LSQR: Algorithm 4 of Mikušová and Hnětynková, arXiv:2506.19666.

The process of `fafgk` gives A Z_k = U_{k+1} N_k with U orthonormal. So over x = x_0 + Z_k y,

    ‖b − A x‖ = ‖β₁ e₁ − N_k y‖.

Givens rotations reduce [N_k, β₁ e₁] to [G_k, f_k] with G_k upper triangular, and the minimiser is
x_k = x_0 + D_k f_k with D_k = Z_k G_k⁻¹. Each step adds a column to D and an entry to f, so U and D
are all that is stored. With a constant M this is preconditioned LSQR.
"""

from __future__ import annotations

from typing import Any

from ...backend.arrays import Array, Scalar
from ...backend.basis import Coefficients
from ...backend.vectors import combine
from ..task import Start, Task
from .fafgk import FaFGK
from .process import Process, Step
from .recurrence import Precondition, Recurrence
from .rotations import Rotations


class FaFLSQR(Recurrence):
    """The state after step k."""

    PROCESS: type[Process] = FaFGK

    def __init__(self, task: Task, start: Start, *, keeps_residual: bool = True) -> None:
        super().__init__(task, start)
        self.process = self.PROCESS(task, start)
        self.qr = Rotations(start, task.settings.window)
        self.D = task.x_basis()
        self._has_forgotten = False
        # With a window and a changing M, U is not orthonormal, so ‖r‖ must come from r itself.
        self._r: Array = start.r if task.settings.forgets and keeps_residual else None

    def step(self, precondition: Precondition) -> None:
        step = self.process.step(precondition)  # z_k, u_{k+1} and column k of N
        (g, g_kk, f_k), z = self.rotate(step), step.z  # column k of G, and entry k of f
        del step
        self.move(z, [-g_ik / g_kk for g_ik in g], 1 / g_kk, f_k)
        self._update_residual()

    def rotate(self, step: Step) -> tuple[list[Any], float, complex]:
        """End the solve if x_{k-1} has solved it; else return what `Rotations.push` does."""
        gradient = self.process.gradient_norm(step, *self.qr.residual_update)
        self.end_if_solved(gradient / self.process.norm_estimate / self.residual_norm)
        return self.qr.push(step.n)

    def move(self, z: Array, on_d: Coefficients, on_z: Scalar, f_k: Scalar) -> None:
        """Add d_k to D, and go on to x_k."""
        d = self.D.expand(on_d, on_z, z)  # d_k = (z_k − Σ g_{i,k} d_i) / g_{k,k}
        self.x = combine(1.0, self.x, f_k, d)  # x_k = x_{k-1} + f_k d_k
        self.D.append(d)

    def _update_residual(self) -> None:
        self.residual_norm = abs(self.qr.phi)
        if self._r is not None:
            keep, weight = self.qr.residual_update
            self._r = combine(keep, self._r, weight, self.process.U[-1])
            if self._has_forgotten:
                self.residual_norm = self.task.B.norm(self._r)
            self._has_forgotten = len(self.D) == self.task.settings.window

    @property
    def residual(self) -> Array:
        return super().residual if self._r is None else self._r
