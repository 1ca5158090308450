"""What is minimised, F(x) = loss(A x) + λ penalty(x), in the units of the solve."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array, fetch
from ...backend.vectors import clipped, copied, inner
from ...forking import cached_property
from ..health import require_finite
from ..task import Task
from .losses import Huber, Poisson, Squares
from .penalties import Penalty, Sum
from .stating import penalty_for
from .terms import Goal
from .units import Units

#: The search for λ starts at this share of the one for which x would be about 0.
FIRST_LAMBDA = 0.03
#: Or from x0, if its residual is within this share of the target.
WARM = 0.1


class Point(NamedTuple):
    """A vector, with its products."""

    x: Array
    Ax: Array
    Lx: Array = None
    #: By what share the products may be off, if they were combined from those of others.
    error: float = 0.0


class Value(NamedTuple):
    """What F is made of at a point."""

    #: The loss's own sums, of which the first is the loss.
    totals: np.ndarray
    penalty: float
    smoothed_penalty: float = 0.0
    #: max |L x|.
    largest: float = 0.0

    def at(self, lam: float) -> float:
        """Return F."""
        return float(self.totals[0] + lam * self.penalty)

    def smoothed_at(self, lam: float) -> float:
        """Return F with the smoothed penalty."""
        return float(self.totals[0] + lam * self.smoothed_penalty)


@dataclass(frozen=True)
class Objective:
    """All of F but λ."""

    task: Task
    loss: Squares
    terms: tuple[Penalty, ...]
    units: Units
    goal: Goal

    @classmethod
    def of(cls, task: Task, goal: Goal) -> Objective:
        """State the `goal` on a checked problem."""
        units = Units.of(task, 1 if goal.loss == "poisson" else 2)
        stated = zip(goal.terms, goal.shares, strict=True)
        terms = [penalty_for(term, share, task, units.x) for term, share in stated]
        sizes = [float(np.max(t.factors)) * (t.own.gain if t.own else 1) for t in terms]
        units = replace(units, penalty=max(sizes) or 1.0)
        kept = [t for t, size in zip(terms, sizes, strict=True) if size or t.own] or terms[:1]
        task, real = units.applied(task), abs(task.b[:1])
        for term in kept:
            f = term.factors / units.penalty
            term.factors = f if isinstance(f, float) else arrays.to_like(f, real)
        return cls(task, _loss(task, goal, units), tuple(kept), units, goal)

    @cached_property
    def penalty(self) -> Penalty:
        """The terms as one."""
        return self.terms[0] if len(self.terms) == 1 else Sum(self.terms, self.task.b)

    @cached_property
    def is_known(self) -> bool:
        """Whether F has a value, which a bare proximal map does not give."""
        return all(term.own is None or term.own.has_value for term in self.terms)

    def within_bounds(self, x: Array) -> Array:
        """Return the projection of `x` onto the bounds."""
        bounds = self.task.settings.bounds
        return x if bounds is None else clipped(x, *bounds)

    def start(self) -> Array:
        """Return x0 or 0; but for counts, the constant with their total."""
        task, x, xp = self.task, self.task.settings.x0, arrays.namespace(self.task.b)
        if x is None:
            x = arrays.zeros(task.A.shape[1], task.b)
            if isinstance(self.loss, Poisson):
                sums = fetch(xp.sum(task.b), xp.sum(task.A.matvec(x + 1)))
                counts, response = task.B.total(np.array(sums)).tolist()
                x = x + (counts / response if response > 0 else 0.0)
        return self.within_bounds(x)

    def with_products(self, x: Array) -> Point:
        """Return `x` with A x and L x."""
        return Point(x, copied(self.task.A.matvec(x)), self.penalty.forward(x))

    def summed(self, of_rows: Sequence[Any], local: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
        """Return sums over all ranks' rows, and sums over x: in one wait and one reduction."""
        waiting = [v for v in (*of_rows, *local) if not isinstance(v, float | complex | np.generic)]
        fetched = iter(fetch(*waiting) if waiting else ())

        def joined(values: Sequence[Any]) -> np.ndarray:
            entries: list[float] = []
            for v in values:
                known = isinstance(v, float | complex | np.generic)
                entries += [v.real] if known else next(fetched).real.ravel().tolist()
            return np.array(entries, float)

        return self.task.B.total(joined(of_rows)), joined(local)

    def curvature_along(self, g: Array, curvature: Array) -> float:
        """Return that of the loss along the unit vector `g`, given its `curvature` by A x."""
        image = self.task.A.matvec(g)
        image = image if curvature is None else image * arrays.namespace(g).sqrt(curvature)
        require_finite(size := self.task.B.norm(image), "the product with A (matvec)")
        return size**2

    def lambda_of_start(self) -> float | None:
        """Return the λ whose minimiser x0 may be, if that fits to about the noise's norm.

        There F does not change along x itself: ⟨loss′, A x⟩ + λ ⟨penalty′, L x⟩ = 0.
        """
        task, penalty, target = self.task, self.penalty, self.task.settings.noise_norm
        if task.settings.x0 is None or not target or self.goal.has_prox:
            return None
        _, Ax, Lx, _ = self.with_products(self.start())
        y = penalty.centered(Lx)
        slopes = penalty.weighted(y, penalty.weights(penalty.squares(y), 1.0, task.accuracy))
        (square, of_loss), (of_penalty,) = self.summed(
            [self.loss.sums(Ax)[1], inner(self.loss.derivatives(Ax)[0], Ax)], [inner(slopes, Lx)]
        )
        fits = abs(math.sqrt(square) / target - 1) <= WARM
        return float(-of_loss / of_penalty) if fits and of_loss < 0 < of_penalty else None

    def first_lambda(self) -> float:
        """Return a λ whose weights, on a step of steepest descent, are a share of the curvature."""
        task, penalty, xp = self.task, self.penalty, arrays.namespace(self.task.b)
        counts = isinstance(self.loss, Poisson)
        slope, bend = self.loss.derivatives(task.A.matvec(self.start()) if counts else 0 * task.b)
        g = copied(task.A.rmatvec(slope))
        if not (size := task.X.norm(g)):
            return 1.0
        c = self.curvature_along(g / size, bend)
        largest = math.sqrt(float(xp.max(penalty.squares(penalty.forward(g / size))))) * size / c
        # ‖L‖², on a vector with all frequencies.
        noise = arrays.to_like(np.random.default_rng(0).standard_normal(g.shape[0]), g)
        gain = float(xp.sum(penalty.squares(penalty.forward(noise)))) / g.shape[0] or 1.0
        return float(FIRST_LAMBDA * c / gain * (largest or 1.0) ** (2 - penalty.p))


def _loss(task: Task, goal: Goal, units: Units) -> Squares:
    parts = task.b, task.weights, task.B
    if goal.loss == "huber":
        return Huber(*parts, goal.huber_scale and goal.huber_scale / units.residual)
    if goal.loss == "poisson":
        low = None if task.settings.bounds is None else task.settings.bounds[0]
        return Poisson(
            *parts, bounded=low is not None and bool(arrays.namespace(low).all(low >= 0))
        )
    return Squares(*parts)
