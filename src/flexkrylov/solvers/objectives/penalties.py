"""The penalty (1/p) Σ f |L x − offset|ᵖ, smoothed as (|·|² + ε²)^(p/2), and the metric M it gives.

With the weights W = λ f (|·|² + ε²)^(p/2 − 1), the quadratic ½ Σ W |·|² lies above the penalty and
touches it at x. M stands for the whole Hessian: c I + Lᴴ W L, where c is the loss's mean curvature.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array, Scalar
from ...backend.compiler.fusion import fused
from ...backend.vectors import combine, copied, gram, inner
from ...forking import cached_property
from ...operators.protocol import Operator, apply_by_parts
from ...preconditioners.total_variation import Diffusion
from .groups import Groups, sum_of_squares
from .own_maps import OwnMap

#: The steps that apply M⁻¹ for a `Gradient`, and for any other L; it need not be exact.
DIFFUSION_STEPS, INNER_STEPS = 16, 12
#: The diagonal of Lᴴ W L is estimated from this many vectors of random signs.
PROBES = 4


@dataclass(eq=False)
class Penalty:
    """L = I, and the base of the others."""

    p: float
    groups: Groups
    #: f: a number, or an entry for each group.
    factors: Any = 1.0
    offset: Array = None
    L: Operator = None  # type: ignore[assignment]
    #: If the term is the user's own function, its proximal map.
    own: OwnMap | None = None

    def forward(self, x: Array) -> Array:
        """Return L x."""
        return x

    def adjoint(self, y: Array) -> Array:
        """Return Lᴴ y."""
        return y

    def inverse(self, g: Array, c: float, W: Array) -> Array:
        """Return M⁻¹ g."""
        return self.groups.times(g, 1 / (W + c)) if self.groups.size > 1 else _divided(g, W, c)

    def centered(self, Lx: Array) -> Array:
        """Return L x − offset."""
        return Lx if self.offset is None else combine(1.0, Lx, -1.0, self.offset)

    def squares(self, y: Array) -> Array:
        """Return |y|², with an entry for each group."""
        return self.groups.squares(y)

    def weighted(self, y: Array, W: Array) -> Array:
        """Return W y, for a y like L x."""
        return self.groups.times(y, W)

    def gram(self, rows: Sequence[Array], columns: Sequence[Array], W: Array) -> Array:
        """Return Re(rowᴴ W column) for each pair of vectors like L x."""
        return self.groups.gram(rows, columns, W)

    def value(self, squares: Array, epsilon: float = 0.0) -> Scalar:
        """Return the penalty, without λ."""
        return self.total(_root(squares, epsilon**2))

    def total(self, sizes: Array) -> Scalar:
        """Return the penalty, given the length of each group."""
        powers = sizes if self.p == 1 else sizes**self.p
        if isinstance(self.factors, float):
            return arrays.namespace(sizes).sum(powers) * (self.factors / self.p)
        return inner(powers, self.factors) / self.p

    def weights(self, squares: Array, lam: float, epsilon: float) -> Array:
        """Return W, with an entry for each group."""
        if self.p == 1:
            return _over_root(squares, epsilon**2, lam * self.factors)
        return lam * self.factors * _root(squares, epsilon**2) ** (self.p - 2)


class General(Penalty):
    """Any L. M⁻¹ is some steps of conjugate gradients, whose scalars stay on the device."""

    _signs: Sequence[Array] = ()

    def forward(self, x: Array) -> Array:
        return copied(self.L.matvec(x))  # It is kept, and L may write there again.

    def adjoint(self, y: Array) -> Array:
        return self.L.rmatvec(y)

    def inverse(self, g: Array, c: float, W: Array) -> Array:
        xp = arrays.namespace(g)
        if not self._signs:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (PROBES, *self.groups.shape))
            self._signs = [arrays.to_like(row.ravel(), g) for row in signs]
        root = xp.sqrt(W)
        probed = (sum_of_squares(self.adjoint(self.weighted(s, root))) for s in self._signs)
        diagonal = sum(probed) / PROBES
        z, r, d, previous = xp.zeros_like(g), g, None, None
        for _ in range(INNER_STEPS):
            s = _divided(r, diagonal, c)
            rs = _real_inner(r, s)
            d = s if d is None else combine(1.0, s, _ratio(rs, previous), d)
            Md = combine(c, d, 1.0, self.adjoint(self.weighted(self.forward(d), W)))
            length, previous = _ratio(rs, _real_inner(d, Md)), rs
            z, r = combine(1.0, z, length, d), combine(1.0, r, -length, Md)
        return z


class Orthonormal(General):
    """Lᴴ L = L Lᴴ = I, for which M⁻¹ = Lᴴ (c + W)⁻¹ L exactly."""

    def inverse(self, g: Array, c: float, W: Array) -> Array:
        return self.adjoint(Penalty.inverse(self, self.L.matvec(g), c, W))


class Differences(General):
    """An isotropic `Gradient`, for which M⁻¹ is a diffusion that does not cross the edges of x."""

    @cached_property
    def _diffusion(self) -> Diffusion:
        return Diffusion(self.groups.shape[1:], DIFFUSION_STEPS)

    def forward(self, x: Array) -> Array:
        return self.L.matvec(x)

    def inverse(self, g: Array, c: float, W: Array) -> Array:
        return apply_by_parts(self._diffusion.inverse(W, c), g)


class Sum(General):
    """Several terms. Their L x, and their groups, stand one after the other."""

    def __init__(self, terms: Sequence[Penalty], like: Array) -> None:
        lengths = [term.groups.count * term.groups.size for term in terms]
        super().__init__(min(term.p for term in terms), Groups((sum(lengths),)))
        self._terms, self._entries = terms, _slices(lengths)
        self._groups = _slices([term.groups.count for term in terms])
        if any(term.offset is not None for term in terms):
            zeros = (arrays.zeros(n, like) for n in lengths)
            self.offset = -arrays.joined(list(map(Penalty.centered, terms, zeros)))

    def _each(self, method: str, y: Array, parts: list[slice], *rest: Any) -> list[Array]:
        return [getattr(t, method)(y[at], *rest) for t, at in zip(self._terms, parts, strict=True)]

    def forward(self, x: Array) -> Array:
        return arrays.joined([term.forward(x) for term in self._terms])

    def adjoint(self, y: Array) -> Array:
        return sum(t.adjoint(y[at]) for t, at in zip(self._terms, self._entries, strict=True))

    def squares(self, y: Array) -> Array:
        return arrays.joined(self._each("squares", y, self._entries))

    def weighted(self, y: Array, W: Array) -> Array:
        parts = zip(self._terms, self._entries, self._groups, strict=True)
        return arrays.joined([term.weighted(y[at], W[groups]) for term, at, groups in parts])

    def gram(self, rows: Sequence[Array], columns: Sequence[Array], W: Array) -> Array:
        return gram([self.weighted(y, W) for y in rows], columns)

    def value(self, squares: Array, epsilon: float = 0.0) -> Scalar:
        return sum(self._each("value", squares, self._groups, epsilon))

    def weights(self, squares: Array, lam: float, epsilon: float) -> Array:
        return arrays.joined(self._each("weights", squares, self._groups, lam, epsilon))


def _slices(lengths: list[int]) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(lengths, initial=0))]


def _real_inner(x: Array, y: Array) -> Scalar:
    product = inner(x, y)
    return (
        product.real if isinstance(product, float | complex) else arrays.namespace(x).real(product)
    )


def _ratio(a: Scalar, b: Scalar) -> Scalar:
    """Return a / b, or 0 once the iteration has converged and b is 0."""
    if isinstance(b, float):
        return a / b if b > 0 else 0.0
    xp = arrays.namespace(b)
    return xp.where(b > 0, a / xp.where(b > 0, b, xp.ones_like(b)), xp.zeros_like(b))


@fused
def _root(m: Any, squares: Array, floor: float) -> Array:
    return m.sqrt(squares + floor)


@fused
def _over_root(m: Any, squares: Array, floor: float, lam: Any) -> Array:
    return lam / m.sqrt(squares + floor)


@fused
def _divided(_: Any, g: Array, W: Array, c: float) -> Array:
    return g * (1 / (W + c))
