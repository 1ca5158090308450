"""The fast flexible Golub-Kahan process: Algorithm 3 of Mikušová and Hnětynková, arXiv:2506.19666.

With a preconditioner M_k that may change at every step, k steps give

    A Z_k = U_{k+1} N_k,    Aᴴ U_k = V_k L_kᴴ,    z_k = M_k⁻¹ v_k.

U is orthonormal and N is upper Hessenberg, which takes one long recurrence. But L is bidiagonal, so
v has a short one and V is not stored: that is the saving over `fgk`.
"""

from __future__ import annotations

import math

from ..backend.arrays import Array
from ..backend.vectors import divide_by_root, scale, subtract_multiple
from .health import require_positive
from .process import Process, Step
from .recurrence import Precondition


class FaFGK(Process):
    """v is held as α v: the division by α joins the next step's coefficient, and saves a pass."""

    _v: Array = None
    _alpha = 1.0

    def step(self, precondition: Precondition) -> Step:
        X, beta = self.X, self.beta
        if self._v is None:  # v_0 = 0. The copy is ours to keep.
            self._v, beta = scale(1.0, self.adjoint_product()), 0.0
        else:  # v_k = Aᴴ u_k − β_k v_{k-1}
            self._v = subtract_multiple(self.adjoint_product(), beta / self._alpha, self._v)
        v = self._v
        z = precondition(v)  # z_k = M_k⁻¹ v_k
        zv = X.inner(z, v)  # α_k² = (z_k, v_k)
        vv = zv if z is v else X.inner(v, v)
        z = divide_by_root(z, zv)  # z_k = z_k / α_k
        Az = self.A.matvec(z)
        rest = self.U.orthogonalize(Az, zv, vv)  # β_{k+1} u_{k+1} = A z_k − Σ n_{j,k} u_j

        zv, vv = rest.scalars  # They are on the host now, after the step's one wait for a GPU.
        self.check_v(v_norm := math.sqrt(vv.real))
        require_positive(zv)
        self._alpha = math.sqrt(zv.real)
        return Step(z, Az, self.append_u(rest), (beta, self._alpha), v_norm)

    @property
    def v(self) -> Array:
        return scale(1 / self._alpha, self._v)

    def gradient_norm(self, step: Step, keep: float, weight: complex) -> float:
        return abs(weight) * step.v_norm  # Aᴴ r_{k-1} is a multiple of v_k.
