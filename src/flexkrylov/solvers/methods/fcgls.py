"""Flexible CGLS, of Gazzola and Wiaux (SIAM J. Sci. Comput. 39, 2017).

It is Algorithm 2 of Mikušová and Hnětynková, arXiv:2506.19666, whose Section 4.2 shows that its
iterates are those of FaFLSQR in exact arithmetic. Each direction p is the preconditioned gradient,
made conjugate to the earlier ones, so that the q = A p are orthogonal:

    ŝ = M_k⁻¹ Aᴴ r,    q = A ŝ − Σ θ_j q_j,    p = ŝ − Σ θ_j p_j,    x = x + γ p,    r = r − γ q.
"""

from __future__ import annotations

import math

from ...backend.arrays import epsilon
from ...backend.vectors import combine, divide_by_root, scale
from ..health import negligible, require_finite, require_positive
from ..result import Breakdown, StopReason
from ..task import Start, Task
from .recurrence import Precondition, Recurrence


class FCGLS(Recurrence):
    """Each q has norm 1, and so has the r that is held: their squares then fit any dtype."""

    def __init__(self, task: Task, start: Start, *, modified: bool = False) -> None:
        super().__init__(task, start)
        self._modified, self._norm_estimate = modified, 0.0
        self._r = scale(1 / start.residual_norm, start.r)
        self._P, self._Q = task.x_basis(), task.b_basis()

    def step(self, precondition: Precondition) -> None:
        A, X, B = self.task.A, self.task.X, self.task.B
        s = A.rmatvec(self._r)  # s = Aᴴ r
        z = precondition(s)  # ŝ = M_k⁻¹ s
        ss, zs = X.inner(s, s), X.inner(z, s)
        z = divide_by_root(z, zs)
        q, theta, q_norm, (ss, zs) = self._Q.orthogonalize(A.matvec(z), ss, zs)  # A ŝ − Σ θ_j q_j
        self._check(math.sqrt(ss.real), zs, q_norm, math.hypot(*abs(theta)))
        p = self._P.expand(-theta / q_norm, 1 / q_norm, z)  # p = ŝ − Σ θ_j p_j
        exact = math.sqrt(zs.real) / q_norm
        if self._modified:  # q = A p by a second product, in place of its recurrence
            q_norm = B.norm(q := scale(1.0, A.matvec(p)))
            p = scale(1 / q_norm, p)
        self._Q.append(q, 1 / q_norm)
        r, gamma, r_norm = B.project_out(self._Q[-1], self._r)  # γ = (r, q), r = r − γ q
        self._end_at_rounding(gamma, exact)
        self.x = combine(1.0, self.x, gamma * self.residual_norm, p)  # x = x + γ p
        self._P.append(p)
        self.residual_norm *= 0.0 if negligible(r_norm, 1.0, r) else r_norm
        self._r = scale(1 / (r_norm or 1.0), r)

    def _end_at_rounding(self, gamma: complex, exact: float) -> None:
        """γ is `exact` in exact arithmetic. Steps that are mostly rounding would lead x away."""
        if self._is_near and abs(gamma - exact) > exact / 2:
            raise Breakdown(StopReason.CONVERGED)

    def _check(self, s_norm: float, zs: complex, q_norm: float, theta_norm: float) -> None:
        require_finite(s_norm, "the adjoint of A (rmatvec)")
        if s_norm == 0:
            raise Breakdown
        require_positive(zs)
        require_finite(q_norm, "the product with A (matvec)")
        self._norm_estimate = max(self._norm_estimate, s_norm)
        self.end_if_solved(gradient := s_norm / self._norm_estimate)
        self._is_near = gradient < epsilon(self._r) ** 0.5
        lost = q_norm < self._rounding * theta_norm
        if lost or negligible(q_norm, theta_norm, self._r):
            raise Breakdown
