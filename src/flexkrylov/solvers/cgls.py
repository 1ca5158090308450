"""Flexible CGLS."""

from __future__ import annotations

import math

from ..backend.arrays import fetch
from ..backend.vectors import combine, divide_by_root, inner, norm, scale
from .health import check_step, negligible
from .processes import Precondition
from .recurrence import Recurrence, Start, Task
from .result import Breakdown


class Cgls(Recurrence):
    """The directions p are scaled so that the q = A p are orthonormal, and r is kept at norm 1."""

    def __init__(self, task: Task, start: Start, *, modified: bool) -> None:
        super().__init__(task, start)
        self._modified = modified
        self._r = scale(1 / start.residual_norm, start.r)
        self._P = task.settings.storage.basis(start.x)
        self._Q = task.settings.storage.basis(start.r)
        self._norm_estimate = 0.0

    def step(self, precondition: Precondition) -> None:
        A, r = self.task.A, self._r
        s = A.rmatvec(r)
        z = precondition(s)
        ss, zs = inner(s, s), inner(z, s)
        z = divide_by_root(z, zs)
        q, theta, rho, (ss, zs) = self._Q.orthogonalize(A.matvec(z), ss, zs)

        check_step(ss, zs, rho, exhausted=ss == 0)
        self._norm_estimate = max(self._norm_estimate, math.sqrt(ss.real))
        self.near_rounding = self.task.check_gradient(math.sqrt(ss.real), self._norm_estimate, 1.0)
        if negligible(rho, math.hypot(*abs(theta)), q):
            raise Breakdown
        p = self._P.expand(-theta / rho, 1 / rho, z)
        if self._modified:
            q = scale(1.0, A.matvec(p))
            rho = norm(q)
            p = scale(1 / rho, p)
        self._Q.append(q, 1 / rho)
        gamma = inner(self._Q[-1], r)
        r = combine(1.0, r, -gamma, self._Q[-1])
        gamma, square = (value.item() for value in fetch(gamma, inner(r, r)))

        self.x = combine(1.0, self.x, gamma * self.residual_norm, p)
        self._P.append(p)
        shrink = math.sqrt(square.real)
        self.residual_norm *= 0.0 if negligible(shrink, 1.0, r) else shrink
        self._r = scale(1 / (shrink or 1.0), r)
