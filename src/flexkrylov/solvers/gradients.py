"""The derivatives of a converged solve, by a second solve and not by unrolling the first.

With P = M⁻¹, the solution has (AᴴA + λ² M) (x − x0) = Aᴴ (b − A x0). For a gradient g by x, let

    (A P Aᴴ + λ² I) y = A P g,    (AᴴA + λ² M) w = g,    so that y = A w.

Then the gradients are y by b, −2 Re⟨y, r⟩ / λ by λ, and r wᴴ − y xᴴ by A, where r = b − A x. A
penalty L is stacked below A, which leaves λ = 0 in these equations.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .. import notices
from ..backend import arrays, autodiff
from ..backend.arrays import Array
from ..backend.vectors import combine
from ..operators.protocol import Operator, Products
from ..preconditioners import Fixed
from ..preconditioners.protocol import inverse_at
from .result import Result, StopReason
from .settings import Settings
from .stacking import has_operator_penalty, stacked
from .stopping import default_rtol
from .task import Task

SOLVED = (StopReason.CONVERGED, StopReason.BREAKDOWN, StopReason.SETTLED)
#: A solve that stops more loosely than this has not converged.
MAX_RTOL = 1e-3
#: The second solve may take this many times the steps that the first was allowed.
MORE_STEPS = 4


def attached(
    run: Callable[[Task], Result], task: Task, result: Result, A: Any, b: Any
) -> Result | None:
    """Return `result` with its derivatives by A, b and λ; None if the solve has none."""
    settings, lam = task.settings, task.settings.regularization or 0.0
    if not (isinstance(lam, float) and result.stop_reason in SOLVED and _is_linear(task)):
        return None
    xp, m = arrays.namespace(task.b), task.A.shape[0]
    x, general = xp.reshape(result.x, (-1,)), has_operator_penalty(settings)
    system = _System(run, stacked(task)[0] if general else task, 0.0 if general else lam)
    given = {"A": A, "b": b, "λ": settings.traced_lambda}
    wanted = {name: value for name, value in given.items() if autodiff.needs_gradient(value)}

    def backward(g: Array) -> list[Array]:
        g = xp.reshape(g, (-1,))
        y, r = system.dual(system.P(g)), task.start_at(x).r
        found = {"b": y[:m], "λ": xp.sum(xp.conj(y[:m]) * r) * (-2 / lam if lam else 0.0)}
        if "A" in wanted:
            found["A"] = system.by_matrix(g, y, x)[:m, :]
        return [_like(found[name], value) for name, value in wanted.items()]

    return replace(result, x=autodiff.attached(result.x, list(wanted.values()), backward))


def _is_linear(task: Task) -> bool:
    """Say whether x is the solution of the equations above, to full accuracy."""
    settings = task.settings
    if settings.bounds is not None or task.given is None or task.rtol > MAX_RTOL:
        return False
    if not settings.hybrid:
        return settings.preconditioner is None or isinstance(settings.preconditioner, Fixed)
    ordinary = settings.penalty is None or has_operator_penalty(settings)
    fixed = isinstance(settings.preconditioner, Fixed) and settings.penalty is None
    return ordinary and not settings.restart and (settings.preconditioner is None or fixed)


def _like(gradient: Array, value: Array) -> Array:
    xp = arrays.namespace(gradient)
    real = arrays.is_complex(gradient) and not arrays.is_complex(value)
    return xp.reshape(
        arrays.cast(xp.real(gradient) if real else gradient, value.dtype), value.shape
    )


class _System:
    """The solves of the backward pass."""

    def __init__(self, run: Callable[[Task], Result], task: Task, lam: float) -> None:
        self._run, self._task, self._lam = run, task, lam
        self.P = inverse_at(task.settings.preconditioner, arrays.zeros(task.A.shape[1], task.b), 1)

    def _solved(self, A: Operator, b: Array, preconditioner: Any = None) -> Array:
        steps = MORE_STEPS * self._task.settings.max_iterations
        settings = Settings(preconditioner=preconditioner, max_iterations=steps)
        result = self._run(Task(A, b, settings, default_rtol(settings, b), self._task.accuracy))
        if result.stop_reason not in SOLVED:
            notices.warn(
                "the gradient's own solve did not converge; raise max_iterations", UserWarning
            )
        return result.x

    def dual(self, Pg: Array) -> Array:
        """Return y."""
        A, lam, xp = self._task.A, self._lam, arrays.namespace(Pg)
        m, n = A.shape
        if self._task.settings.preconditioner is not None:

            def product(y: Array) -> Array:
                return combine(1.0, A.matvec(self.P(A.rmatvec(y))), lam * lam, y)

            return self._solved(Products((m, m), product, product), A.matvec(Pg) * 1.0)
        # With P = I it is the least-squares solution of [Aᴴ; λ I] y = [g; 0].
        tall = Products(
            (n + m, m),
            lambda y: xp.concat([A.rmatvec(y), lam * y]),
            lambda u: combine(1.0, A.matvec(u[:n]), lam, u[n:]),
        )
        return self._solved(tall, xp.concat([Pg, arrays.zeros(m, Pg)]))

    def by_matrix(self, g: Array, y: Array, x: Array) -> Array:
        """Return the gradient by A."""
        task, xp = self._task, arrays.namespace(g)

        def outer(left: Array, right: Array) -> Array:
            return left[:, None] * xp.conj(right)[None, :]

        r, rest = task.start_at(x).r, self.P(g - task.A.rmatvec(y))
        if self._lam:
            return outer(r, rest / self._lam**2) - outer(y, x)
        gradient = outer(r, self._solved(task.A, y, task.settings.preconditioner)) - outer(y, x)
        if task.X.norm(rest) <= task.accuracy**0.5 * task.X.norm(self.P(g)):
            return gradient
        # A has a null space, which turns with it.
        return gradient + outer(self.dual(x - task.start().x), rest)
