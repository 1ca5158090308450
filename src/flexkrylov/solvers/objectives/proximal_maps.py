"""The proximal map of a sum of terms within bounds, and their part of the duality gap.

The bounds and one term on x itself are exact: shrink, then clip. Call that P. Each other term keeps
a dual variable zᵢ from step to step. A sweep is a step of Beck and Teboulle's (2009) fast gradient
projection on those:

    x = P(v − Σ Lᵢᴴ zᵢ),    zᵢ ← the dual's proximal point of zᵢ + σᵢ Lᵢ x,    σᵢ = 1 / (m ‖Lᵢ‖²).

It makes no product with A. The number of sweeps follows their own duality gap.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array, Scalar, numbers
from ...backend.compiler.fusion import fused
from ...backend.vectors import combine, inner, norm, scale
from ..health import require_finite
from .objective import Objective
from .penalties import Differences, Orthonormal, Penalty

#: The sweeps of a step: at first, at least and at most.
FIRST_SWEEPS, LEAST_SWEEPS, MAX_SWEEPS = 3, 2, 50
#: Their gap may be this share of c ‖x − y‖², which is about twice what the step gains.
SLACK = 0.25
#: The steps of the power method for ‖L‖².
POWER_STEPS = 20


class Dual:
    """A term with its dual variable z, which is the term's subgradient over the curvature c."""

    def __init__(self, term: Penalty, like: Array, share: float) -> None:
        self.term, self.sigma = term, share / _squared_norm(term, like)
        self.z = self.ahead = arrays.zeros(math.prod(term.groups.shape), like)
        #: L x − offset at the last proximal point.
        self.Lx: Array = None

    def sweep(self, x: Array, step: float, momentum: float) -> None:
        """Improve z, given the x of `ahead`."""
        w = combine(1.0, self.ahead, self.sigma, self.term.centered(self.term.forward(x)))
        z = _dual_point(self.term, w, step, self.sigma)
        self.z, self.ahead = z, _ahead(z, self.z, momentum) if momentum else z

    def conjugate(self, step: float, share: float = 1.0) -> Scalar:
        """Return h*(share z) − share ⟨z, L x⟩, for h = `step` times the term."""
        term, paired = self.term, share * inner(self.z, self.Lx)
        if term.p == 1 or not step:
            return -paired
        squares, xp = term.squares(self.z), arrays.namespace(self.z)
        ratios = xp.where(squares > 0, squares / term.factors, squares)
        return share**2 / (2 * step) * xp.sum(ratios) - paired


class ProximalMap:
    """The map, with what it keeps from step to step."""

    def __init__(self, objective: Objective, like: Array) -> None:
        self._objective, terms = objective, objective.terms
        self._bounds = objective.task.settings.bounds
        # Clipping keeps a proximal point one only if the term takes each entry by itself.
        on_x = [t for t in terms if type(t) is Penalty]
        on_x = [t for t in on_x if self._bounds is None or (t.groups.size == 1 and not t.own)]
        self.exact = min(on_x, key=lambda t: (not t.own, t.p), default=None)
        others = [term for term in terms if term is not self.exact]
        self._duals = [Dual(term, like, 1 / len(others)) for term in others]
        self._sweeps, self._c = FIRST_SWEEPS, 0.0
        #: Whether each entry of x is mapped by itself, and so may have a step length of its own.
        self.is_by_entry = not others and terms[0].groups.size == 1 and not terms[0].own

    def __call__(self, v: Array, lam: float, c: float, lengths: Any) -> Array:
        """Return about the x of least (c/2) Σ |x − v|² / lengths + λ penalty(x), within bounds."""
        for dual in self._duals:
            dual.z = dual.ahead = scale(self._c / c, dual.z)
        self._c, self._lengths, self._step = c, lengths, lengths * (lam / c)
        for n in range(count := self._sweeps if self._duals else 0):
            x = self._shrunk_and_clipped(self._less_duals(v))
            for dual in self._duals:
                dual.sweep(x, self._step, n / (n + 3) if n < count - 1 else 0.0)
        self._v = self._less_duals(v)
        return self._shrunk_and_clipped(self._v)

    def _less_duals(self, v: Array, factor: float = 1.0) -> Array:
        for dual in self._duals:
            v = combine(1.0, v, -factor, dual.term.adjoint(dual.ahead))
        return v

    def _shrunk_and_clipped(self, v: Array) -> Array:
        return self._objective.within_bounds(_proximal_point(self.exact, v, self._step))

    def penalty_at(self, x: Array) -> Scalar:
        """Return the penalty, without λ."""
        return sum(_value(t, t.centered(t.forward(x))) for t in self._objective.terms)

    def sums(self, x: Array) -> list[Scalar]:
        """Return the penalty at the last proximal point `x`, and the sweeps' gap over c."""
        penalty: Scalar = _value(self.exact, self.exact.centered(x)) if self.exact else 0.0
        gap: Scalar = 0.0
        for dual in self._duals:
            term, dual.Lx = dual.term, dual.term.centered(dual.term.forward(x))
            penalty = penalty + (value := _value(term, dual.Lx))
            if term.own:  # Its conjugate is not known. One more sweep would gain this much.
                w = combine(1.0, dual.z, dual.sigma, dual.Lx)
                move = _dual_point(term, w, self._step, dual.sigma) - dual.z
                gap = gap + inner(move, move) * (MAX_SWEEPS / dual.sigma)
            else:
                gap = gap + self._step * value + dual.conjugate(self._step)
        return [penalty, gap]

    def adapt(self, gap: float, squared_move: float) -> None:
        """Set the sweeps of the next step."""
        more, fewer = math.ceil(1.5 * self._sweeps), self._sweeps - 1
        sweeps = more if gap > SLACK * squared_move else fewer
        self._sweeps = min(max(sweeps, LEAST_SWEEPS), MAX_SWEEPS)

    def left_of(self, g: Array) -> Array:
        """Return what the last subgradient leaves of `g`: c (y − x), but without its rounding."""
        g, term, c = self._less_duals(g, -self._c), self.exact, self._c / self._lengths
        shrunk = _proximal_point(term, self._v, self._step)
        if term:
            g = g + c * _dual_point(term, term.centered(self._v), self._step, 1.0)
        return g + c * (shrunk - self._objective.within_bounds(shrunk))

    def conjugates(self, x: Array, g: Array, lam: float) -> tuple[float, float] | None:
        """Return the share s of the duals that is feasible, and their part of the gap; or None.

        With q = −s (g + c Σ Lᵢᴴ zᵢ), that is Σ hᵢ*(s c zᵢ) − ⟨s c zᵢ, Lᵢ x⟩ + h*(q) − ⟨q, x⟩.
        Here h is the exact term within the bounds, and h*(q) = ⟨q, t⟩ − h(t) at the best t.
        """
        if any(term.own for term in self._objective.terms):
            return None
        term, xp, q = self.exact, arrays.namespace(x), -self._less_duals(g, -self._c)
        slopes, share = lam * term.factors if term else 0.0, 1.0
        t = xp.zeros_like(x) if not term or term.offset is None else term.offset
        if term and term.p == 2:
            t = t + term.weighted(q, 1 / (slopes + 0 * term.squares(q)))
        else:
            sizes = xp.sqrt(term.squares(q)) if term else abs(q)
            side = None if self._bounds is None else xp.where(q > 0, *self._bounds[::-1])
            steep = sizes > slopes if side is None else (sizes > slopes) & xp.isinf(side)
            share = float(xp.min(xp.where(steep, slopes / sizes, 1.0)))
            if side is not None:
                t = xp.where((share * sizes > slopes) & ~steep, side, t)
        t = self._objective.within_bounds(t)
        parts = [inner(q, t - x) * share, -lam * _value(term, term.centered(t)) if term else 0.0]
        parts += [self._c * dual.conjugate(self._step, share) for dual in self._duals]
        total = sum(complex(numbers(part)[0]).real for part in parts)
        return (share, total) if share > 0 and math.isfinite(total) else None


def _value(term: Penalty, y: Array) -> Scalar:
    if term.own:
        return term.factors * term.own.value(y)
    is_plain = term.groups.size == 1 and not arrays.is_complex(y)
    return term.total(abs(y)) if is_plain else term.value(term.squares(y))


def _proximal_point(term: Penalty | None, v: Array, step: float) -> Array:
    """Return the x that minimises ½ ‖x − v‖² + `step` times a term on x itself."""
    if term is None:
        return v
    v = term.centered(v)
    if term.own:
        x = term.own.proximal(v, step * term.factors)
    elif term.p == 1 and term.groups.size == 1:
        x = (_shortened if arrays.is_complex(v) else _shrunk)(v, step, term.factors)
    else:
        x = combine(1.0, v, -1.0, _dual_point(term, v, step, 1.0))
    return x if term.offset is None else combine(1.0, x, 1.0, term.offset)


def _dual_point(term: Penalty, w: Array, step: float, sigma: float) -> Array:
    """Return the proximal point of σ h* at `w`, for h = `step` times the term."""
    f = step * term.factors
    if term.own:  # By Moreau's identity.
        return combine(1.0, w, -sigma, term.own.proximal(scale(1 / sigma, w), f / sigma))
    if term.p == 1:
        return term.groups.cut(w, f)
    return scale(f / (f + sigma), w) if isinstance(f, float) else term.weighted(w, f / (f + sigma))


def _squared_norm(term: Penalty, like: Array) -> float:
    if type(term) in (Penalty, Orthonormal):
        return 1.0
    if isinstance(term, Differences):
        return 4.0 * term.groups.size
    v = arrays.to_like(np.random.default_rng(0).standard_normal(like.shape[0]), like)
    for _ in range(POWER_STEPS):
        v = term.adjoint(term.forward(scale(1 / (norm(v) or 1.0), v)))
    require_finite(size := norm(v), "the product with the penalty")
    return 1.05 * size or 1.0


@fused
def _ahead(_: Any, z: Array, last: Array, momentum: float) -> Array:
    return z + momentum * (z - last)


@fused
def _shrunk(m: Any, v: Array, step: Any, factors: Any) -> Array:
    threshold = step * factors
    return v - m.minimum(m.maximum(v, -threshold), threshold)


@fused
def _shortened(m: Any, v: Array, step: Any, factors: Any) -> Array:
    size, threshold = m.sqrt(m.abs2(v)), step * factors
    return v * m.where(size > threshold, 1 - threshold / size, 0.0)
