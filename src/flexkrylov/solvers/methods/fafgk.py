"""The fast flexible Golub-Kahan process: Algorithm 3 of Mikušová and Hnětynková, arXiv:2506.19666.

With a preconditioner M_k that may change at every step, k steps give

    A Z_k = U_{k+1} N_k,    Aᴴ U_k = V_k L_kᴴ,    z_k = M_k⁻¹ v_k.

U is orthonormal and N is upper Hessenberg, which takes one long recurrence. But L is bidiagonal, so
v has a short one and V is not stored: that is the saving over `fgk`.

With a constant M, Zᴴ M Z = I and N is bidiagonal too. But the short recurrence leaves an error in
v_k of eps ‖A‖ ‖r‖ / ‖Aᴴ r‖, which grows to 1 as the plain problem converges. It lies along the
earlier v, so it shows above the diagonal of N. A hybrid solve takes ‖y‖ for the norm of Z y, and
would use those entries to fit b at no penalty. So while they are small it gets the bidiagonal N,
whose error is only eps: y_k falls as fast as that of v_k grows. When they are not, v_k is
orthogonalised, as in partial reorthogonalisation (Simon, Math. Comp. 42, 1984).
"""

from __future__ import annotations

import math

from ...backend.arrays import Array, Scalar
from ...backend.basis import Remainder
from ...backend.vectors import divide_by_root, scale, subtract_multiple
from ..health import require_positive
from ..task import Start, Task
from .process import Process, Step
from .recurrence import Precondition

#: What a column of N may have beside α and β, as a share of them.
MAX_STRAY = 1e-3


class FaFGK(Process):
    """v is held as α v: the division by α joins the next step's coefficient, and saves a pass."""

    #: α_k v_k.
    alpha_v: Array = None
    _alpha = 1.0

    def __init__(self, task: Task, start: Start) -> None:
        super().__init__(task, start)
        settings = task.settings
        self._is_bidiagonal = settings.hybrid and settings.has_constant_m
        # With M = I, V is Z.
        has_own = self._is_bidiagonal and settings.preconditioner and not settings.window
        self._V = task.x_basis() if has_own else None

    def step(self, precondition: Precondition) -> Step:
        beta = 0.0 if self.alpha_v is None else self.beta
        self.next_v(self.ratio)
        z, Az, rest, v_norm = self._from_v(precondition)
        if self._is_bidiagonal:
            if not self._has_strayed(rest):
                rest.coefficients[:-1], rest.coefficients[-1] = 0, self._alpha
            elif self.Z:  # With a window there is none, and the column stays as it is.
                for _ in range(2):
                    self.alpha_v = (self._V or self.Z).expand(
                        -self.Z.products(self.alpha_v)[0], 1.0, self.alpha_v
                    )
                z, Az, rest, v_norm = self._from_v(precondition)
            if self._V is not None:
                self._V.append(self.v)
        return Step(z, Az, self.append_u(rest), (beta, self._alpha), v_norm)

    @property
    def ratio(self) -> float:
        """β_k / α_{k-1}, before step k."""
        return self.beta / self._alpha

    def next_v(self, ratio: Scalar) -> None:
        """Set α_k v_k = Aᴴ u_k − β_k v_{k-1}, given the `ratio`."""
        if self.alpha_v is None:  # v_0 = 0. The copy is ours to keep.
            self.alpha_v = scale(1.0, self.adjoint_product())
        else:
            self.alpha_v = subtract_multiple(self.adjoint_product(), ratio, self.alpha_v)

    def direction(self, precondition: Precondition) -> tuple[Array, Array, Scalar, Scalar]:
        """Return z_k and A z_k; and α_k² and ‖α_k v_k‖², which are still on the device."""
        X, v = self.X, self.alpha_v
        z = precondition(v)  # z_k = M_k⁻¹ v_k
        zv, vv = (X.inner(v, v),) * 2 if z is v else X.inners(z, v, v)  # α_k² = (z_k, v_k)
        z = divide_by_root(z, zv)  # z_k = z_k / α_k
        return z, self.A.matvec(z), zv, vv

    def take_in(self, zv: complex, vv: complex) -> float:
        """Check the numbers of `direction`, now on the host; set α_k, and return ‖α_k v_k‖."""
        self.check_v(v_norm := math.sqrt(vv.real))
        require_positive(zv)
        self._alpha = math.sqrt(zv.real)
        return v_norm

    def _from_v(self, precondition: Precondition) -> tuple[Array, Array, Remainder, float]:
        """Set α_k; return z_k, A z_k, what Gram-Schmidt makes of that, and ‖α_k v_k‖."""
        z, Az, zv, vv = self.direction(precondition)
        rest = self.U.orthogonalize(Az, zv, vv)  # β_{k+1} u_{k+1} = A z_k − Σ n_{j,k} u_j
        return z, Az, rest, self.take_in(*rest.scalars)

    def _has_strayed(self, rest: Remainder) -> bool:
        *above, diagonal = rest.coefficients.tolist()
        stray = math.hypot(*map(abs, above), abs(diagonal - self._alpha))
        return stray > MAX_STRAY * math.hypot(self._alpha, rest.norm)

    @property
    def v(self) -> Array:
        return scale(1 / self._alpha, self.alpha_v)

    def gradient_norm(self, step: Step, keep: float, weight: complex) -> float:
        return abs(weight) * step.v_norm  # Aᴴ r_{k-1} is a multiple of v_k.
