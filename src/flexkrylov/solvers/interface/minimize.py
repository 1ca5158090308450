"""`minimize` and `minimize_path`, as users call them."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from ... import checks
from ...backend import autodiff
from ...backend.ranks import checking
from ...errors import InputTypeError, InputValueError
from ..objectives.terms import Goal, Term
from ..result import Iterate, Result, StopReason
from ..settings import Settings
from .calling import solve
from .inputs import Call

DEFAULT_RTOL = 1e-5


def minimize(
    A: Any,
    b: Any,
    *,
    regularization: float | Sequence[float] | str,
    penalty: Any = None,
    p: float = 1,
    loss: str = "squares",
    weights: Any = None,
    bounds: tuple[Any, Any] | None = None,
    nonnegative: bool = False,
    method: str = "auto",
    noise_norm: float | Sequence[float] | None = None,
    huber_scale: float | None = None,
    x0: Any = None,
    max_iterations: int = 1000,
    rtol: float | None = None,
    callback: Callable[[Iterate], object] | None = None,
    comm: Any = None,
) -> Result:
    """Minimise loss(A x) + (λ/p) ‖L x‖ₚᵖ, or a sum of such terms, within the bounds.

    A step makes one product with A and one with Aᴴ, there is no step size to choose, and the memory
    does not grow. For p < 1 the objective is not convex, and the minimum is a local one.

    Parameters
    ----------
    A, b
        As for `faflsqr`.
    regularization : float, list of float, or "discrepancy"
        λ, which may be 0; one for each term; or the λ, common to all terms, at which
        ‖w (b − A x)‖ is `noise_norm`.
    penalty
        L, which is anything that serves as an A, and the identity by default; a `Term`; an object
        with a `.prox`; or a list of those. `operators.Gradient` gives isotropic total variation.
    p
        The exponent of each bare L, above 0 and up to 2.
    loss : {"squares", "huber", "poisson"}
        ½ ‖w (b − A x)‖²; the same, but linear in each entry beyond `huber_scale`; or
        Σ w² (A x − b log A x) for counts b.
    weights
        w, like `b`: the reciprocal of each entry's standard deviation. 0 leaves an entry out.
    bounds : (low, high)
        Each a number, an array like x, or None. With complex data they make x real.
    nonnegative
        The same as a lower bound of 0.

    Other Parameters
    ----------------
    method : {"auto", "subspace", "proximal"}
        The proximal loop gives exact zeros and a `gap`, and takes p = 1 or 2 and a `prox`. The
        subspace method takes any p, and no `prox`. `Result.method` says which ran.
    noise_norm
        The norm of w times the noise. For "huber", that of the noise without the outliers. 0 asks
        for basis pursuit: the least penalty among the x that fit b.
    huber_scale
        By default 1.345 times a robust estimate of the residual's standard deviation.
    x0
        The start. The penalty applies to x itself.
    max_iterations
        The most steps to take.
    rtol
        The solve stops once the objective has converged to this share; 1e-5 by default. 0 never
        stops.
    callback, comm
        As for `faflsqr`.

    Returns
    -------
    Result
        With the `objectives`. Its `regularizations` are those of the term with the largest λ.
    """
    with checking(comm):
        terms = _terms(penalty, p)
        lam, shares = _lambdas(regularization, len(terms), noise_norm)
        goal = Goal(terms, shares, loss, autodiff.detached(huber_scale), method)
        given: dict[str, list[Any]] = {
            "p": [getattr(term, "_traced_p", None) for term in terms],
            "huber_scale": [huber_scale],
            "regularization": _listed(regularization),
        }
        settings = Settings(
            x0=x0,
            regularization=lam,
            bounds=bounds,
            nonnegative=nonnegative,
            noise_norm=noise_norm,
            max_iterations=max_iterations,
            rtol=DEFAULT_RTOL if rtol is None else rtol,
            callback=callback,
            comm=comm,
            traced={k: x for k, each in given.items() for x in each if autodiff.needs_gradient(x)},
        )
    return solve(goal, Call(A, b, settings, weights))


def minimize_path(
    A: Any, b: Any, *, regularizations: Iterable[float | Sequence[float]], **options: Any
) -> list[Result]:
    """Return the result of `minimize` for each λ, each started from the last.

    A path is quickest from large λ to small. A callback that stops a solve ends the path there.

    Parameters
    ----------
    A, b, **options
        As for `minimize`.
    regularizations
        The values of its `regularization`, in the order in which they are solved and returned.
    """
    with checking(options.get("comm")):
        if "regularization" in options or not _is_list(regularizations, Iterable):
            raise InputTypeError("minimize_path takes a list of λ as regularizations; pass that")
        lams, count = (
            list(regularizations),
            len(_terms(options.get("penalty"), options.get("p", 1))),
        )
        for lam in lams:
            _lambdas(lam, count, options.get("noise_norm"))
    results: list[Result] = []
    for lam in lams:
        results.append(result := minimize(A, b, regularization=lam, **options))
        if result.stop_reason is StopReason.CALLBACK:
            break
        options["x0"] = result.x
    return results


def _is_list(value: Any, kind: Any = list | tuple) -> bool:
    return getattr(value, "ndim", isinstance(value, kind) and not isinstance(value, str)) > 0


def _listed(value: Any) -> list[Any]:
    return list(value) if _is_list(value) else [value]


def _terms(penalty: Any, p: float) -> tuple[Term, ...]:
    """Return the terms of `penalty`. A list of rows of numbers is one matrix."""

    def is_row(item: Any) -> bool:
        if isinstance(item, list | tuple):
            return all(isinstance(entry, numbers.Number) for entry in item)
        return getattr(item, "ndim", None) == 1

    is_sum = isinstance(penalty, list | tuple) and not (penalty and all(map(is_row, penalty)))
    each = [
        Term(prox=L) if hasattr(L, "prox") and not isinstance(L, Term) else L
        for L in (penalty if is_sum else [penalty])
    ]
    if not each:
        raise InputValueError("penalty is an empty list; pass a term, or regularization=0")
    if Term(p=p).p != 1 and all(isinstance(term, Term) for term in each):
        raise InputValueError("p has no effect on a Term, which has its own; pass Term(L, p=...)")
    return tuple(L if isinstance(L, Term) else Term(L, p) for L in each)


def _lambdas(given: Any, count: int, noise_norm: Any) -> tuple[float | str, tuple[float, ...]]:
    """Return the λ of the solve, and each term's share of it."""
    if isinstance(given, str):
        checks.choice("regularization", given, ["discrepancy"])
        if noise_norm is None:
            raise InputValueError("regularization='discrepancy' needs noise_norm; pass it")
        return given, (1.0,) * count
    if given is None or callable(given):
        raise InputTypeError(f"regularization is {given!r}; pass λ, 0 or 'discrepancy'")
    lams = [
        checks.nonnegative_number("regularization", autodiff.detached(x)) for x in _listed(given)
    ]
    if _is_list(given) and len(lams) != count:
        raise InputValueError(
            f"regularization has {len(lams)} entries but penalty has {count}; pass a λ for each "
            "term, or one number for all. For several solves, use minimize_path"
        )
    lams, largest = lams if _is_list(given) else lams * count, max(lams)
    return largest, tuple(lam / largest if largest else 1.0 for lam in lams)
