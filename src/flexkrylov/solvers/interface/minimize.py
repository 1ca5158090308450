"""`minimize`: a stated objective, minimised by the flexible steps of `subspace`."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ... import checks
from ...backend import arrays, autodiff
from ...backend.arrays import Array
from ...backend.ranks import checking
from ...backend.vectors import at_least, at_most, scale
from ...errors import InputTypeError, InputValueError
from ..objectives.blur_metric import BlurMetric
from ..objectives.discrepancy import Discrepancy
from ..objectives.local_model import Check
from ..objectives.losses import Huber, Poisson, Squares
from ..objectives.penalties import penalty_for
from ..objectives.subspace import Descent, Objective
from ..objectives.units import Units
from ..result import Iterate, Result, StopReason
from ..settings import Settings
from ..task import Task
from . import calling

LOSSES = ("squares", "huber", "poisson")
#: The objective has converged once it has stayed within `rtol` over the last quarter of the steps,
#: and over this many at least. At the usual rate of 1 / k², about as much is then left to gain.
LEAST_WINDOW = 10
DEFAULT_RTOL = 1e-5
#: ε falls by this factor a step; more slowly while the smoothing costs less than so many steps
#: gain.
SMOOTHING_DECAY, PACE = 0.85, 20.0
#: And once the objective at x is within this many tolerances of that at the best feasible point.
APART = 10.0
#: The search for λ starts at this share of the one for which x would be about 0.
FIRST_LAMBDA = 0.03


@dataclass(frozen=True)
class Terms:
    """The keywords that state the objective, beside those that all solvers have."""

    p: float = 1.0
    loss: str = "squares"
    huber_scale: float | None = None

    def __post_init__(self) -> None:
        if not 0 < (p := checks.nonnegative_number("p", self.p)) <= 2:
            raise InputValueError(f"p is {self.p!r}; pass an exponent above 0, and up to 2")
        object.__setattr__(self, "p", p)
        if checks.choice("loss", self.loss, LOSSES) != "huber" and self.huber_scale is not None:
            raise InputValueError("huber_scale has no effect on this loss; pass loss='huber' too")
        if self.huber_scale is not None:
            threshold = checks.nonnegative_number("huber_scale", self.huber_scale, zero=False)
            object.__setattr__(self, "huber_scale", threshold)


def minimize(
    A: Any,
    b: Any,
    *,
    regularization: float | str,
    penalty: Any = None,
    p: float = 1,
    loss: str = "squares",
    weights: Any = None,
    bounds: tuple[Any, Any] | None = None,
    noise_norm: float | None = None,
    huber_scale: float | None = None,
    x0: Any = None,
    max_iterations: int = 1000,
    rtol: float | None = None,
    callback: Callable[[Iterate], object] | None = None,
    comm: Any = None,
) -> Result:
    """Minimise loss(A x) + (λ/p) ‖L x‖ₚᵖ within the bounds.

    A step makes one product with A and one with Aᴴ, there is no step size to choose, and the memory
    does not grow. For p < 1 the objective is not convex, and the minimum is a local one.

    Parameters
    ----------
    A, b
        As for `faflsqr`. A `Blur` is preconditioned by its own transfer function.
    regularization : float or "discrepancy"
        λ, which may be 0; or the λ at which ‖w (b − A x)‖ is `noise_norm`.
    penalty
        L: anything that serves as an A; the identity by default. `operators.Gradient` gives
        isotropic total variation.
    p
        The exponent, above 0 and up to 2.
    loss : {"squares", "huber", "poisson"}
        ½ ‖w (b − A x)‖²; the same, but linear in each entry beyond `huber_scale`; or
        Σ w² (A x − b log A x) for counts b.
    weights
        w, like `b`: the reciprocal of each entry's standard deviation. 0 leaves an entry out.
    bounds : (low, high)
        Each a number, an array like x, or None. With complex data they make x real.

    Other Parameters
    ----------------
    noise_norm
        The norm of w times the noise. For "huber", that of the noise without the outliers.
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
        With the `objectives`.
    """
    with checking(comm):
        numbers = {"p": p, "huber_scale": huber_scale}
        terms = Terms(autodiff.detached(p), loss, autodiff.detached(huber_scale))
        _check_regularization(regularization, noise_norm)
        settings = Settings(
            x0=x0,
            regularization=regularization,
            penalty=penalty,
            bounds=bounds,
            noise_norm=noise_norm,
            max_iterations=max_iterations,
            rtol=DEFAULT_RTOL if rtol is None else rtol,
            callback=callback,
            comm=comm,
            weights=weights,
            traced={name: x for name, x in numbers.items() if autodiff.needs_gradient(x)},
        )
    return calling.solve(partial(descend, terms=terms), A, b, settings)


def _check_regularization(regularization: Any, noise_norm: float | None) -> None:
    if isinstance(regularization, str):
        checks.choice("regularization", regularization, ["discrepancy"])
        if not noise_norm:
            raise InputValueError("regularization='discrepancy' needs noise_norm, above 0; pass it")
    elif regularization is None or callable(regularization):
        raise InputTypeError(f"regularization is {regularization!r}; pass λ, 0 or 'discrepancy'")


def descend(given: Task, terms: Terms) -> Result:
    """Minimise the objective of a checked problem."""
    solve, record, reason = _Solve(given, terms), calling.Record(given), None
    while reason is None and len(solve.values) < given.settings.max_iterations:
        if not record.tries(solve.step):
            reason = StopReason.CALLBACK
            break
        stops = record.add(given.settings.callback and solve.x, *solve.figures)
        reason = solve.reason or (StopReason.CALLBACK if stops else None)
    return record.result(solve.x, reason or StopReason.MAX_ITERATIONS)


class _Solve:
    """The descent with its smoothing, λ and stop. `x` and `figures` are in the user's units."""

    def __init__(self, given: Task, terms: Terms) -> None:
        self._units = units = Units.of(given, 1 if terms.loss == "poisson" else 2, terms.p)
        terms = replace(terms, huber_scale=terms.huber_scale and terms.huber_scale / units.residual)
        self._task = task = units.applied(given)
        objective, lam = _objective(task, terms), task.settings.regularization
        self._descent = Descent(objective, _start(task, objective), task.settings.x0)
        self._check, self._loss, self._p = Check(objective, self._descent), objective.loss, terms.p
        self._lam, self._search = lam if isinstance(lam, float) else _first_lambda(objective), None
        if not isinstance(lam, float):
            self._search = Discrepancy(task.settings.noise_norm or 0.0, self._lam)
        # At an exact fit, what is left of the objective is rounding.
        self._negligible = (10 * task.accuracy) ** 2 * self._descent.value.at(self._lam)
        #: The objective after each step.
        self.values: list[float] = []
        #: The last step's residual norm, λ and objective; and the reason to stop there.
        self.figures = 0.0, 0.0, 0.0
        self.reason: StopReason | None = None

    @property
    def x(self) -> Array:
        """The answer so far."""
        return scale(self._units.x, self._descent.best.x)

    def step(self) -> None:
        """Take a step, and choose the smoothing and the λ of the next."""
        lam, units, descent = self._lam, self._units, self._descent
        self._check.step(lam)
        self.values.append(value := descent.value.at(lam))
        self.figures = (
            math.sqrt(descent.value.totals[1]) * units.residual,
            lam * units.lam,
            (value + self._loss.offset(units.b)) * units.objective,
        )
        if not self._has_lowered_the_smoothing() and self._is_steady():
            exact = value <= self._negligible
            self.reason = StopReason.MINIMIZED if exact else self._check.verdict(lam)
        else:
            self._check.look(len(self.values), lam)
        if self.reason and self._search and not self._search.is_met:
            self.reason = StopReason.NO_DISCREPANCY
        residual_norm = self._loss.adapt(descent.leading.totals)
        if self._search:
            self._lam = self._search.updated(lam, residual_norm)

    def _has_lowered_the_smoothing(self) -> bool:
        """Lower it, unless what it may cost is within the tolerance."""
        descent, values = self._descent, self.values
        bias = self._lam * (descent.leading.smoothed_penalty - descent.leading.penalty)
        least = descent.smoothing <= 10 * self._task.accuracy
        if self._p == 2 or least or bias <= self._task.rtol * values[-1]:
            return False
        gain = abs(values[-2:][0] - values[-1])
        descent.smoothing *= SMOOTHING_DECAY ** min(bias / (PACE * gain or bias), 1)
        return True

    def _is_steady(self) -> bool:
        values, allowed = self.values, self._task.rtol * self.values[-1]
        # With bounds the best point moves in jumps. And it may rest while x is on its way.
        window = LEAST_WINDOW * (1 if self._task.settings.bounds is None else 2)
        if not self._task.rtol or len(values) <= window:
            return False
        spread = np.ptp(values[-max(window, len(values) // 4) - 1 :])
        apart = abs(self._descent.leading.at(self._lam) - values[-1])
        return spread <= allowed + self._negligible and apart <= APART * allowed + self._negligible


def _objective(task: Task, terms: Terms) -> Objective:
    parts = task.b, task.weights, task.B
    if terms.loss == "huber":
        loss: Squares = Huber(*parts, terms.huber_scale)
    elif terms.loss == "poisson":
        low = -math.inf if task.settings.bounds is None else task.settings.bounds[0]
        least = low if isinstance(low, float) else float(arrays.namespace(low).min(low))
        loss = Poisson(*parts, bounded=least >= 0)
    else:
        loss = Squares(*parts)
    penalty = penalty_for(task.settings.penalty, terms.p, task.b, task.A.shape[1])
    spectral = task.settings.comm is None and BlurMetric.suits(task.given, penalty)
    return Objective(
        task, loss, penalty, BlurMetric(task.given, penalty, task.b) if spectral else None
    )


def _start(task: Task, objective: Objective) -> Array:
    """Return x0 or 0; but a `Blur`'s own start, or for counts the constant with their total."""
    x, xp = task.settings.x0, arrays.namespace(task.b)
    if x is None and objective.blur and task.weights is None and type(objective.loss) is Squares:
        x = objective.blur.start(task.b)
    if x is None:
        x = arrays.zeros(task.A.shape[1], task.b)
        if isinstance(objective.loss, Poisson):
            sums = arrays.fetch(xp.sum(task.b), xp.sum(task.A.matvec(x + 1)))
            counts, response = task.B.total(np.array(sums)).tolist()
            x = x + (counts / response if response > 0 else 0.0)
    bounds = task.settings.bounds
    return scale(1.0, x) if bounds is None else at_most(at_least(x, bounds[0]), bounds[1])


def _first_lambda(objective: Objective) -> float:
    """Return a λ whose weights, on a steepest-descent step, are a share of the loss's curvature."""
    task, penalty, xp = objective.task, objective.penalty, arrays.namespace(objective.task.b)
    counts = isinstance(objective.loss, Poisson)
    here = _start(task, objective) if counts else arrays.zeros(task.A.shape[1], task.b)
    slope, curvature = objective.loss.derivatives(task.A.matvec(here) if counts else 0 * task.b)
    g = task.A.rmatvec(slope) * 1.0
    if not (size := task.X.norm(g)):
        return 1.0
    image = task.A.matvec(g / size)
    c = task.B.norm(image if curvature is None else image * xp.sqrt(curvature)) ** 2
    squares = penalty.squares(penalty.forward(g / size))
    largest = math.sqrt(float(xp.max(squares))) * size / c
    # ‖L‖², on a vector with all frequencies.
    noise = arrays.to_like(np.random.default_rng(0).standard_normal(g.shape[0]), g)
    gain = float(xp.sum(penalty.squares(penalty.forward(noise)))) / g.shape[0] or 1.0
    return float(FIRST_LAMBDA * c / gain * (largest or 1.0) ** (2 - penalty.p))
