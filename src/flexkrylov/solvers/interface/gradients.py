"""The derivatives of a converged solve, by a second solve and not by unrolling the first.

With d = x − x0 and r = b − A x, the solution has Aᴴ r = λ² M d, where M is Lᴴ L for a penalty L,
the inverse of a `Fixed` preconditioner P, or else I. For a gradient g by x, let

    (AᴴA + λ² M) w = g,    y = A w.

Then Re⟨g, δx⟩ = Re[⟨y, δb − δA x⟩ + ⟨w, δAᴴ r⟩ − ⟨w, δ(λ² M) d⟩ + ⟨g − Aᴴ y, δx0⟩].

Each δ is the change of a product that the user's own library can differentiate, such as A x with x
held fixed. So those products are made once more, with their gradients, and each is given its
partner in the sum. That reaches whatever tensors an operator depends on.

For a wide A and a small λ, w is large and r is mostly rounding. There the pair is
ρ = λ² w = P (g − Aᴴ y) and q = r / λ², for which d = P Aᴴ q. With λ = 0, both pairs count.
"""

from __future__ import annotations

from collections.abc import Callable

from ... import notices
from ...backend import arrays, autodiff
from ...backend.arrays import Array
from ...backend.vectors import copied
from ...errors import InputValueError
from ...operators.protocol import Operator, as_operator
from ..refinement import SOLVED
from ..result import Result
from ..task import Task
from .backward import Partners, System
from .inputs import Call
from .routes import Solver

#: A solve that stops more loosely than this has not converged.
MAX_RTOL = 1e-3
#: A product that carries gradients, and the function that gives its partner.
Term = tuple[Array, Callable[[Partners], Array]]


def attached(solver: Solver, task: Task, result: Result, call: Call) -> Array:
    """Return the x of `result` with its derivatives; None if the solve has none."""
    A, b, given, _ = call
    lam = task.settings.regularization or 0.0
    if not (isinstance(lam, float) and result.stop_reason in SOLVED and _is_linear(solver, task)):
        return None
    xp = arrays.namespace(task.b)
    traced_A = as_operator(A, task.b, traced=True)
    traced_L = None if given.penalty is None else as_operator(given.penalty, task.b, traced=True)
    system = System(solver, task, copied(xp.reshape(result.x, (-1,))), traced_A, traced_L)
    products = _operator_terms(system, traced_A, traced_L)
    for n, parameter in enumerate(given.parameters):
        if autodiff.needs_gradient(parameter) and not autodiff.leads_to(
            parameter, [x for x, _ in products]
        ):
            raise InputValueError(
                f"parameters[{n}] can get no gradient: the products of A and of the penalty do not "
                "lead back to it; make them from it, with its own library's operations"
            )
    terms: list[Term] = [
        *products,
        (b, lambda it: it.y),
        (given.x0, lambda it: it.rest),
        (given.traced.get("regularization"), lambda it: it.lam),
    ]
    terms = [term for term in terms if autodiff.needs_gradient(term[0])]

    def backward(g: Array) -> list[Array]:
        partners = system.partners(xp.reshape(g, (-1,)))
        return [_like(partner(partners), value) for value, partner in terms]

    values = [value for value, _ in terms]
    if not values or any(arrays.namespace(value) is not xp for value in values):
        return None  # b is of another library than what needs the gradient.
    return autodiff.attached(result.x, values, backward)


def _is_linear(solver: Solver, task: Task) -> bool:
    """Say whether x is the solution of the equations above, to full accuracy."""
    settings = task.settings
    if not settings.has_constant_m or task.given is None or task.rtol > MAX_RTOL:
        return False
    if settings.penalty is not None and (
        settings.preconditioner or not settings.has_operator_penalty
    ):
        return False
    is_stated = solver.has_m_norm or settings.preconditioner is None
    return not settings.hybrid or (is_stated and not settings.restart)


def _operator_terms(system: System, A: Operator, L: Operator | None) -> list[Term]:
    """Return the terms in δA and δL."""
    s, weight = system, system.lam**2
    terms: list[Term] = []
    if _is_traced("A", Ax := A.matvec(s.x), Ar := A.rmatvec(s.r)):
        terms.append((Ax, lambda it: -it.y))
        if s.needs_w:
            terms.append((Ar, lambda it: it.w))
        if s.is_wide or not s.lam:  # What A does not see turns with it.
            terms.append((A.rmatvec(s.dual_of_x()), lambda it: s.P(it.rest)))
    if L is not None and _is_traced(
        "penalty", Ld := L.matvec(s.d), LLd := L.rmatvec(autodiff.detached(Ld))
    ):
        terms += [(Ld, lambda it: -weight * s.L.matvec(it.w)), (LLd, lambda it: -weight * it.w)]
    system.has_operator_terms = bool(terms)
    return terms


def _is_traced(name: str, product: Array, adjoint_product: Array) -> bool:
    """Say whether an operator passes gradients on, as it does only if its adjoint does the same."""
    if autodiff.leaves(product) == autodiff.leaves(adjoint_product):
        return autodiff.needs_gradient(product)
    notices.warn(
        f"this solve passes no gradient on to {name}, whose adjoint is not made from the same "
        "tensors as its product; make both from them, or detach both",
        UserWarning,
    )
    return False


def _like(gradient: Array, value: Array) -> Array:
    xp = arrays.namespace(gradient)
    real = arrays.is_complex(gradient) and not arrays.is_complex(value)
    return xp.reshape(
        arrays.cast(xp.real(gradient) if real else gradient, value.dtype), value.shape
    )
