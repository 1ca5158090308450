"""FaFLSQR and FLSQR: a Golub-Kahan process, with x updated to minimise the residual."""

from __future__ import annotations

import math

from ..backend.arrays import Array
from ..backend.vectors import combine, norm
from .health import negligible
from .processes import Precondition, Process
from .recurrence import Recurrence, Start, Task
from .result import Breakdown
from .rotations import Rotations


class Lsqr(Recurrence):
    """x_k = x_{k-1} + f_k d_k, where D = Z G⁻¹ is stored in place of Z."""

    def __init__(self, process: type[Process], task: Task, start: Start) -> None:
        super().__init__(task, start)
        storage = task.settings.storage
        self.process = process(task.A, start.r, start.residual_norm, storage)
        self.rotations = Rotations(start.residual_norm, storage.window)
        self._D = storage.basis(start.x)
        # With a window U is not orthonormal, and the rotations give only a quasi-residual.
        self._r: Array = None if storage.window is None else start.r

    @property
    def residual(self) -> Array:
        return super().residual if self._r is None else self._r

    def step(self, precondition: Precondition) -> None:
        step = self.process.step(precondition)
        gradient = self.process.gradient_norm(step, *self.rotations.residual_update)
        self.near_rounding = self.task.check_gradient(
            gradient, self.process.norm_estimate, self.residual_norm
        )
        g, rho, f = self.rotations.push(step.n)
        if negligible(rho, math.hypot(*map(abs, step.n.tolist())), step.z):
            raise Breakdown  # A z is in the span of A Z.
        d = self._D.expand(g / -rho, 1 / rho, step.z)
        del step
        self.x = combine(1.0, self.x, f, d)
        self._D.append(d)
        if self._r is None:
            self.residual_norm = abs(self.rotations.phi)
        else:
            keep, weight = self.rotations.residual_update
            self._r = combine(keep, self._r, weight, self.process.U[-1])
            self.residual_norm = norm(self._r)
