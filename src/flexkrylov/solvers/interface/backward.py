"""The solves of the backward pass. `gradients` states their equations, and has their symbols."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from ... import notices
from ...backend import arrays, autodiff
from ...backend.arrays import Array
from ...backend.vectors import combine, copied
from ...operators.protocol import Operator, Products, identity, times, with_scaled_columns
from ...preconditioners.protocol import inverse_at
from ..cycles import Cycles
from ..driver import Run
from ..optimality import Columns, probes
from ..refinement import SOLVED, check
from ..settings import Settings
from ..stopping import default_rtol
from ..task import Task
from ..tikhonov import with_rows
from .routes import Solver

#: A solve for the gradient may take this many times the steps that the first was allowed.
MORE_STEPS = 4
#: A gradient that may be off by more than this share comes with a warning.
MAX_ERROR = 1e-2


class Partners(NamedTuple):
    """The vectors that depend on g. `w` is None where ρ stands for it."""

    y: Array
    w: Array
    #: g − Aᴴ y, which is λ² M w and the part of g that neither A nor L sees.
    rest: Array
    #: The gradient by λ.
    lam: Array


def _frozen(A: Operator, x: Array, y: Array) -> Operator:
    return Products(A.shape, autodiff.frozen(A.matvec, x), autodiff.frozen(A.rmatvec, y))


def _adjoint(A: Operator) -> Operator:
    return Products(A.shape[::-1], A.rmatvec, A.matvec)


def _identity(n: int) -> Operator:
    return Products((n, n), identity, identity)


class System:
    """The solution, and the solves of the backward pass."""

    def __init__(
        self, solver: Solver, task: Task, x: Array, A: Operator, L: Operator | None
    ) -> None:
        settings, (m, n) = task.settings, A.shape
        self._solver, self._task = solver, task
        self.lam = settings.regularization if isinstance(settings.regularization, float) else 0.0
        self.x, self.d = x, x if settings.x0 is None else x - settings.x0
        self.A = _frozen(A, x, task.b)
        self.L = _identity(n)
        if L is not None:
            self.L = _frozen(L, x, arrays.zeros(L.shape[0], x))
        self.P = inverse_at(settings.preconditioner, x, 1)
        self.r = combine(1.0, task.b, -1.0, self.A.matvec(x))
        self.is_wide, self.has_operator_terms = m < n and (L is None or not self.lam), False
        self._q: Array = None
        self._b_norm = task.B.norm(task.b)
        # With λ = 0 a wide A leaves an r only if it lacks its full rank.
        is_fitted = task.B.norm(self.r) <= task.accuracy**0.5 * self._b_norm
        self.needs_w = not self.is_wide or not (self.lam or is_fitted)
        self._probe = self.A.rmatvec(next(probes(task))) + x
        self._fingerprint = self._products()

    def _products(self) -> list[Array]:
        return [copied(f(self._probe)) for f in (self.A.matvec, self.L.matvec, self.P)]

    def _check_unchanged(self) -> None:
        norm = self._task.X.norm
        for now, then in zip(self._products(), self._fingerprint, strict=True):
            if not norm(now - then) <= 100 * self._task.accuracy * norm(then):
                raise RuntimeError(
                    "A, the penalty or the preconditioner was modified in place between the solve "
                    "and its backward pass; give the solve a copy, or take the gradient first"
                )

    def _solved(self, A: Operator, b: Array, *, exactly: bool = False) -> Array:
        """Return the shortest least-squares solution; `exactly` if it must leave no residual."""
        settings = Settings(max_iterations=MORE_STEPS * self._task.settings.max_iterations)
        task, (name, method, *_) = (
            self._task.beside(A, b, settings, default_rtol(settings, b)),
            self._solver,
        )
        check(run := Run(task).drive(Cycles(method, name, task)), method, name, task)
        left = exactly and task.start_at(run.x).residual_norm > MAX_ERROR**2 * task.B.norm(b)
        if left or run.reason not in SOLVED:
            notices.warn(
                "the gradient's own solve did not converge; raise max_iterations, or use float64",
                UserWarning,
            )
        return run.x

    def _stacked(self, A: Operator, L: Operator) -> Operator:
        """Return [A; λ L]."""
        return with_rows(self._task, A, times(self.lam, L))

    def _dual(self, v: Array) -> Array:
        """Return (A P Aᴴ + λ² I)⁺ A P v."""
        A, m, xp = self.A, self.A.shape[0], arrays.namespace(v)
        if self.P is identity:
            tall = self._stacked(_adjoint(A), _identity(m))
            return self._solved(tall, xp.concat([v, arrays.zeros(m, v)]))
        return self._with_p(A.matvec(self.P(v)))

    def _with_p(self, u: Array) -> Array:
        def product(y: Array) -> Array:
            return combine(1.0, self.A.matvec(self.P(self.A.rmatvec(y))), self.lam**2, y)

        return self._solved(Products((u.shape[0],) * 2, product, product), copied(u), exactly=True)

    def _preconditioned(self, y: Array) -> Array:
        """Return the w of least M-norm with A w = y."""
        if self.P is identity:
            return self._solved(self.A, y)
        return self.P(self.A.rmatvec(self._with_p(y)))

    def dual_of_x(self) -> Array:
        """Return q."""
        if self._q is None:
            fitted = self.A.matvec(self.d)
            if not self.lam:
                self._q = self._dual(self.d) if self.P is identity else self._with_p(fitted)
            elif self.P is not identity:
                self._q = self._with_p(fitted + self.r)
            else:  # The shortest u with [A, λ I] u = b − A x0 is [d; λ q].
                m, n = self.A.shape
                tall = self._stacked(_adjoint(self.A), _identity(m))
                self._q = self._solved(_adjoint(tall), fitted + self.r, exactly=True)[n:] / self.lam
            norm = self._task.X.norm
            if norm(self.d - self.P(self.A.rmatvec(self._q))) > MAX_ERROR * norm(self.d):
                _warn_of_rounding()
        return self._q

    def partners(self, g: Array) -> Partners:
        """Return what multiplies each δ."""
        self._check_unchanged()
        A, lam, xp, m = self.A, self.lam, arrays.namespace(g), self.A.shape[0]

        def by_lambda(left: Array, right: Array) -> Array:
            return -2 * lam * xp.sum(xp.conj(left) * right)

        if self.is_wide or (not lam and self.P is not identity):
            y = self._dual(g)
            w = self._preconditioned(y) if self.needs_w and self.has_operator_terms else None
            return Partners(y, w, g - A.rmatvec(y), by_lambda(y, self.dual_of_x() if lam else y))
        if self.P is identity:  # With K = [A; λ L], the shortest u with Kᴴ u = g is K w.
            K = self._stacked(A, self.L)
            S = Columns(replace(self._task, A=K, b=arrays.zeros(K.shape[0], g))).scales()
            KS = with_scaled_columns(K, S)
            u = self._solved(_adjoint(KS), S * g, exactly=bool(lam) or bool(xp.any(S > 1)))
            y, w = u[:m], S * self._solved(KS, u) if self.has_operator_terms else None
            by_lam = -2 * xp.sum(xp.conj(u[m:]) * self.L.matvec(self.d))
        else:  # (AᴴA P + λ² I) M w = g.
            normal = Products(
                (g.shape[0],) * 2,
                lambda v: combine(1.0, A.rmatvec(A.matvec(self.P(v))), lam**2, v),
                lambda v: combine(1.0, self.P(A.rmatvec(A.matvec(v))), lam**2, v),
            )
            w = self.P(Mw := self._solved(normal, g, exactly=True))
            y, by_lam = A.matvec(w), by_lambda(Mw, self.d)
        if self.has_operator_terms:
            self._check_rounding(y, w)
        return Partners(y, w, g - A.rmatvec(y), by_lam)

    def _check_rounding(self, y: Array, w: Array) -> None:
        """Warn if the rounding of r, times a large w, is a part of the gradient by A."""
        norm = self._task.X.norm
        error = self._task.accuracy * self._b_norm * norm(w)
        if error > MAX_ERROR * (norm(self.r) * norm(w) + norm(y) * norm(self.x)):
            _warn_of_rounding()


def _warn_of_rounding() -> None:
    notices.warn("the gradient by A is partly rounding error; raise λ, or use float64", UserWarning)
