"""The table that routes a call: which method begins, and what follows it.

A Krylov space is made from Aᴴ alone. It need not hold the minimiser under a penalty L, within
bounds, or among the many x that fit b. There the problem is restated, or handed over.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from ...backend.arrays import Array
from ...forking import cached_property
from ...preconditioners import Sparse
from .. import refinement
from ..cycles import Cycles
from ..driver import Run, Stage
from ..hybrid.recurrence import regularized
from ..hybrid.rules.discrepancy import SAFETY
from ..methods.process import Process
from ..methods.recurrence import Method
from ..objectives import proximal
from ..objectives.bounded_fit import BoundedFit
from ..objectives.objective import Objective
from ..objectives.reweighting import Reweighting
from ..objectives.terms import Goal, Term
from ..result import StopReason
from ..task import Figures, Task
from ..tikhonov import stacked
from .sparsest import seek_sparsest

#: Under a rule, the λ itself is known to fewer digits than this.
RULE_RTOL = 1e-4


class Solver(NamedTuple):
    """One of the four least-squares solvers."""

    name: str
    recurrence: Method
    #: That of its hybrid form, if it has one.
    process: type[Process] | None = None
    #: Whether the ‖y‖ of that form is the M-norm of x under a constant M.
    has_m_norm: bool = True


@dataclass(frozen=True)
class Request:
    """A checked problem, and what is asked: a solver's x, or the minimiser of a goal."""

    task: Task
    asked: Solver | Goal

    @property
    def solver(self) -> Solver:
        """The solver that was called."""
        assert isinstance(self.asked, Solver)
        return self.asked

    @cached_property
    def objective(self) -> Objective:
        """What `minimize` was called for."""
        assert isinstance(self.asked, Goal)
        return Objective.of(self.task, self.asked)

    @cached_property
    def traits(self) -> set[str]:
        """The words by which `ROUTES` knows the call."""
        s, M, goal = self.task.settings, self.task.settings.preconditioner, self.asked
        if isinstance(goal, Goal):
            is_fit = s.regularization == 0 and goal.loss == "squares" and s.bounds is not None
            traits = {
                "goal": True,
                "bounded fit": is_fit and goal.leaves_choice,
                "proximal": proximal.is_chosen(self.objective),
            }
            return {word for word, holds in traits.items() if holds}
        traits = {
            "hybrid": s.hybrid,
            "fixed λ": isinstance(s.regularization, float),
            "discrepancy": s.regularization == "discrepancy",
            "L": s.has_operator_penalty,
            "no penalty": s.penalty is None,
            "stated penalty": s.penalty is None or s.has_operator_penalty,
            "no M": M is None,
            "constant M": s.has_constant_m,
            "M-norm": s.has_constant_m and self.solver.has_m_norm,
            "Sparse": isinstance(M, Sparse) and M.p < 2,
            "bounds": s.bounds is not None,
            "restart": s.restart is not None,
        }
        return {word for word, holds in traits.items() if holds}


def _plain(request: Request, task: Task | None = None, words: str = "") -> Stage:
    return Cycles(request.solver.recurrence, request.solver.name + words, task or request.task)


def _tikhonov(task: Task) -> Stage:
    """Minimise ‖b − A x‖² + λ² ‖L (x − x0)‖² within the bounds; `minimize`'s λ is our λ²."""
    settings, lam = task.settings, task.settings.regularization
    fixed = isinstance(lam, float)
    task = task.with_settings(
        regularization=lam**2 if isinstance(lam, float) else lam,
        noise_norm=settings.noise_norm and SAFETY * settings.noise_norm,
    ).restated(
        rtol=task.rtol if fixed else min(task.rtol, RULE_RTOL),
        figures=lambda it: Figures(it.residual_norm, lam if fixed else it.regularization**0.5),  # type: ignore[arg-type]
    )
    goal = Goal((Term(settings.penalty, p=2, center=settings.x0),))
    return Reweighting(Objective.of(task, goal), StopReason.SETTLED)


def _check(run: Run, request: Request) -> None:
    refinement.check(run, request.solver.recurrence, request.solver.name, request.task)


def _check_stacked(run: Run, request: Request) -> None:
    solver, tall = request.solver, stacked(request.task, lambda: run.x)
    refinement.check(run, solver.recurrence, f"{solver.name} on [A; λ L]", tall)


def _check_m_norm(run: Run, request: Request) -> None:
    refinement.check_in_m_norm(run, request.task)


def _with_the_rules_choice(run: Run, request: Request) -> None:
    """Go on to the minimiser for the λ that a rule has chosen."""
    lam = run.steps[-1].regularization if run.steps else 0.0
    if run.reason not in refinement.SOLVED or not lam:
        return
    task = request.task.with_settings(regularization=lam)
    tall = stacked(task, lambda: run.x)
    is_worse = partial(refinement.fits_worse, tall)
    if task.settings.bounds is not None:
        run.go_on(_tikhonov, task, is_worse)
        return
    begin = partial(_plain, request, words=" on [A; λ L]")
    run.go_on(begin, tall.with_settings(x0=run.x), is_worse)
    _check_stacked(run, replace(request, task=task))


def _sparsest(run: Run, request: Request) -> None:
    seek_sparsest(run, request.task)


def _onto_the_bounds(run: Run, request: Request) -> None:
    """FaFLSQR only nears a bound. The proximal loop reaches it, and checks the minimum."""
    if run.reason is StopReason.SETTLED:
        goal, task = request.objective.goal, request.task.with_settings(x0=run.x)
        run.go_on(lambda rest: proximal.Proximal(Objective.of(rest, goal)), task, lambda *_: False)


def _hand_over(run: Run, request: Request) -> None:
    """Where one step size cannot serve all of x, start again by the method with Newton's steps."""
    goal, task = request.objective.goal, request.task
    if run.reason is not StopReason.INEXACT or not goal.leaves_choice:
        return
    before: Any = run.steps[-1]

    def is_worse(*_: Array) -> bool:
        if isinstance(task.settings.regularization, float):
            return bool(run.steps[-1].objective > before.objective)
        old, new = (
            abs(it.residual_norm - task.settings.noise_norm) for it in (before, run.steps[-1])
        )
        return run.reason is StopReason.MAX_ITERATIONS and bool(new > old)

    run.go_on(lambda rest: Reweighting(Objective.of(rest, goal)), task, is_worse)


class Route(NamedTuple):
    """A call that has all these `traits` begins with this stage, and is then given to those."""

    traits: set[str]
    begin: Callable[[Run, Request], Stage]
    then: tuple[Callable[[Run, Request], None], ...] = ()


def _by_proximal(_: Run, request: Request) -> Stage:
    return proximal.Proximal(request.objective)


def _by_subspace(_: Run, request: Request) -> Stage:
    return Reweighting(request.objective)


def _by_bounded_fit(_: Run, request: Request) -> Stage:
    return BoundedFit(request.objective)


def _by_tikhonov(_: Run, request: Request) -> Stage:
    return _tikhonov(request.task)


def _by_stacking(run: Run, request: Request) -> Stage:
    return _plain(request, stacked(request.task, lambda: run.x), " on [A; λ L]")


def _by_hybrid(_: Run, request: Request) -> Stage:
    solver, task = request.solver, request.task
    assert solver.process
    return Cycles(regularized(solver.process, task.settings), f"hybrid {solver.name}", task)


def _by_plain(_: Run, request: Request) -> Stage:
    return _plain(request)


#: The first that fits is taken.
ROUTES = (
    Route({"goal", "bounded fit"}, _by_bounded_fit, (_onto_the_bounds, _hand_over)),
    Route({"goal", "proximal"}, _by_proximal, (_hand_over,)),
    Route({"goal"}, _by_subspace),
    Route({"fixed λ", "stated penalty", "no M", "bounds"}, _by_tikhonov),
    Route({"hybrid", "Sparse"}, _by_hybrid, (_sparsest,)),
    Route({"hybrid", "restart"}, _by_hybrid),  # The penalty is on the change since the restart.
    Route({"discrepancy", "L", "no M"}, _by_tikhonov),
    Route({"fixed λ", "L", "no M"}, _by_stacking, (_check_stacked,)),
    Route({"fixed λ", "no penalty", "no M"}, _by_hybrid, (_check_stacked,)),
    Route({"fixed λ", "L", "constant M"}, _by_hybrid, (_check_stacked,)),
    Route({"fixed λ", "no penalty", "M-norm"}, _by_hybrid, (_check_m_norm,)),
    Route({"hybrid", "L", "no M"}, _by_hybrid, (_with_the_rules_choice,)),
    Route({"hybrid"}, _by_hybrid),
    Route({"Sparse"}, _by_plain, (_check, _sparsest)),
    Route(set(), _by_plain, (_check,)),
)


def route_of(request: Request) -> Route:
    """Return the route of a call."""
    return next(route for route in ROUTES if route.traits <= request.traits)
