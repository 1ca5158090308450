"""The flexible Golub-Kahan process of Chung and Gazzola (SIAM J. Sci. Comput. 41, 2019).

It is Algorithm 1 of Mikušová and Hnětynková, arXiv:2506.19666. k steps give

    A Z_k = U_{k+1} N_k,    Aᴴ U_k = V_k T_k,    z_k = M_k⁻¹ v_k.

U and V are both orthonormal, N is upper Hessenberg and T upper triangular: two long recurrences.
"""

from __future__ import annotations

import math

import numpy as np

from ...backend.arrays import Array
from ...backend.vectors import scale
from ..health import require_positive
from ..task import Start, Task
from .process import Process, Step
from .recurrence import Precondition


class FGK(Process):
    """Stores U and V."""

    def __init__(self, task: Task, start: Start) -> None:
        super().__init__(task, start)
        self._V = task.x_basis()
        self._gradient = np.zeros(0)  # Aᴴ r, in the coordinates of V.

    def step(self, precondition: Precondition) -> Step:
        V = self._V
        v, t, v_norm, _ = V.orthogonalize(self.adjoint_product())  # Aᴴ u_k − Σ t_{j,k} v_j
        self.check_v(v_norm)
        V.append(v, 1 / v_norm)  # t_{k,k} = ‖v_k‖, v_k = v_k / t_{k,k}
        z = scale(1.0, precondition(V[-1]))  # z_k = M_k⁻¹ v_k; a copy, as M may be I
        Az = self.A.matvec(z)
        rest = self.U.orthogonalize(Az, self.X.inner(z, V[-1]))  # A z_k − Σ n_{j,k} u_j

        require_positive(rest.scalars[0])
        return Step(z, Az, self.append_u(rest), [*t.tolist(), v_norm], v_norm)

    @property
    def v(self) -> Array:
        return scale(1.0, self._V[-1])

    def gradient_norm(self, step: Step, keep: float, weight: complex) -> float:
        earlier = np.append(keep * self._gradient, 0)
        self._gradient = earlier[-len(step.t) :] + weight * np.array(step.t)
        return math.hypot(*abs(self._gradient))
