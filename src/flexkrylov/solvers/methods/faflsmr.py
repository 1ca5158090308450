"""FaFLSMR: the FaFLSQR iterates, smoothed so that ‖Aᴴ r‖ never rises.

Minimising the projected ‖Aᴴ r‖, as LSMR does, fails once M changes, because V is then not
orthonormal. Moving x toward FaFLSQR's x_k by the step that minimises ‖Aᴴ r‖ works for any M, and
is LSMR for M = I.
"""

from __future__ import annotations

from ...backend.arrays import Array, numbers
from ...backend.vectors import combine, scale
from ..health import require_finite
from ..task import Start, Task
from .faflsqr import FaFLSQR
from .recurrence import Precondition, Recurrence


class FaFLSMR(Recurrence):
    """Keeps r and s = Aᴴ r for both sequences, from the products that FaFLSQR makes anyway."""

    def __init__(self, task: Task, start: Start) -> None:
        super().__init__(task, start)
        self._lsqr = FaFLSQR(task, start, keeps_residual=False)
        self._r = self._lsqr_r = start.r
        self._s: Array = None
        # s is kept relative to its first norm, since ‖Aᴴ r‖² may not fit the dtype.
        self._unit = 1.0

    def step(self, precondition: Precondition) -> None:
        process, X = self._lsqr.process, self.task.X
        if self._s is None:
            size = X.norm(process.adjoint_product(keep=True)) or 1.0
            self._s = self._lsqr_s = scale(1 / size, process.adjoint_product(keep=True))
            self._unit = size * self.residual_norm
        self._lsqr.step(precondition)
        self.near_rounding = self._lsqr.near_rounding
        if process.beta == 0:
            self.x, self.residual_norm = self._lsqr.x, 0.0
            return
        keep, weight = self._lsqr.qr.residual_update
        self._lsqr_r = combine(keep, self._lsqr_r, weight, process.U[-1])
        self._lsqr_s = combine(
            keep, self._lsqr_s, weight / self._unit, process.adjoint_product(keep=True)
        )
        gap = combine(1.0, self._s, -1.0, self._lsqr_s)
        along, square = numbers(X.inner(gap, self._s), X.inner(gap, gap))
        require_finite(square, "the adjoint of A (rmatvec)")
        eta = along / square.real if square else 1.0
        self._s = combine(1.0, self._s, -eta, gap)
        self._r = combine(1 - eta, self._r, eta, self._lsqr_r)
        self.x = combine(1 - eta, self.x, eta, self._lsqr.x)
        self.residual_norm = self.task.B.norm(self._r)
