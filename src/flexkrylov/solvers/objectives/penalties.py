"""The penalty (1/p) Σ |L x|ᵖ, smoothed as (|L x|² + ε²)^(p/2), and the metric M that it gives.

With the weights W = λ (|L x|² + ε²)^(p/2 − 1), the quadratic ½ Σ W |L x|² lies above the penalty
and touches it at x. M stands for the whole Hessian: c I + Lᴴ W L, where c is the loss's mean
curvature.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array, Scalar
from ...backend.compiler.fusion import fused
from ...backend.vectors import combine, inner, multiply
from ...errors import InputValueError
from ...operators.gradient import Gradient
from ...operators.protocol import apply_by_parts, as_operator
from ...operators.wavelet import Wavelet
from ...preconditioners.total_variation import Diffusion

#: The steps that apply M⁻¹ for a `Gradient`, and for any other L; it need not be exact.
DIFFUSION_STEPS, INNER_STEPS = 16, 12
#: The diagonal of Lᴴ W L is estimated from this many vectors of random signs.
PROBES = 4


class Penalty:
    """L = I, and the base of the others."""

    #: How many entries of L x count by their common length.
    group = 1

    def __init__(self, p: float) -> None:
        self.p = p

    def forward(self, x: Array) -> Array:
        """Return L x."""
        return x

    def adjoint(self, y: Array) -> Array:
        """Return Lᴴ y."""
        return y

    def inverse(self, g: Array, c: float, W: Array) -> Array:
        """Return M⁻¹ g."""
        return _divided(g, W, c)

    def squares(self, Lx: Array) -> Array:
        """Return |L x|², with an entry for each group."""
        if self.group == 1:
            return _sum_of_squares(Lx)
        xp = arrays.namespace(Lx)
        return _sum_of_squares(*xp.unstack(xp.reshape(Lx, (self.group, -1))))

    def value(self, squares: Array, epsilon: float = 0.0) -> Scalar:
        """Return the penalty, without λ."""
        sizes = _root(squares, epsilon**2)
        return arrays.namespace(sizes).sum(sizes if self.p == 1 else sizes**self.p) / self.p

    def weights(self, squares: Array, lam: float, epsilon: float) -> Array:
        """Return W, with an entry for each group."""
        if self.p == 1:
            return _over_root(squares, epsilon**2, lam)
        return lam * _root(squares, epsilon**2) ** (self.p - 2)

    def weighted(self, y: Array, W: Array) -> Array:
        """Return W y, for a y like L x."""
        if self.group == 1:
            return multiply(y, W)
        xp = arrays.namespace(y)
        return xp.reshape(multiply(xp.reshape(y, (self.group, -1)), W), (-1,))


class General(Penalty):
    """Any L. M⁻¹ is some steps of conjugate gradients, whose scalars stay on the device."""

    def __init__(self, p: float, L: Any, like: Array) -> None:
        super().__init__(p)
        self._L = as_operator(L, like, "penalty")
        self._signs: list[Array] = []

    def forward(self, x: Array) -> Array:
        return self._L.matvec(x) * 1.0  # A copy, since it is kept.

    def adjoint(self, y: Array) -> Array:
        return self._L.rmatvec(y)

    def inverse(self, g: Array, c: float, W: Array) -> Array:
        xp = arrays.namespace(g)
        if not self._signs:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (PROBES, W.shape[0]))
            self._signs = [arrays.to_like(row, g) for row in signs]
        root = xp.sqrt(W)
        diagonal = (
            sum(_sum_of_squares(self.adjoint(multiply(s, root))) for s in self._signs) / PROBES
        )
        z, r, d, previous = xp.zeros_like(g), g, None, None
        for _ in range(INNER_STEPS):
            s = _divided(r, diagonal, c)
            rs = _real_inner(r, s)
            d = s if d is None else combine(1.0, s, _ratio(rs, previous), d)
            Md = combine(c, d, 1.0, self.adjoint(multiply(self._L.matvec(d), W)))
            length, previous = _ratio(rs, _real_inner(d, Md)), rs
            z, r = combine(1.0, z, length, d), combine(1.0, r, -length, Md)
        return z


class Orthonormal(General):
    """A `Wavelet`, for which M⁻¹ = Lᴴ (c + W)⁻¹ L exactly."""

    def inverse(self, g: Array, c: float, W: Array) -> Array:
        return self.adjoint(_divided(self._L.matvec(g), W, c))


class Differences(General):
    """A `Gradient`, for which M⁻¹ is a diffusion that does not cross the edges of x."""

    def __init__(self, p: float, L: Gradient, like: Array) -> None:
        super().__init__(p, L, like)
        self.group, self.shape = len(L.scene_shape), L.scene_shape
        self._diffusion = Diffusion(L.scene_shape, DIFFUSION_STEPS)

    def forward(self, x: Array) -> Array:
        return self._L.matvec(x)

    def inverse(self, g: Array, c: float, W: Array) -> Array:
        return apply_by_parts(self._diffusion.inverse(W, c), g)


def penalty_for(L: Any, p: float, like: Array, length: int) -> Penalty:
    """Return the penalty on an x of `length`, in the library and dtype of `like`."""
    if L is None:
        return Penalty(p)
    if (shape := as_operator(L, like, "penalty").shape)[1] != length:
        raise InputValueError(
            f"penalty has shape {shape} but x has {length} entries; pass an operator with as many "
            "columns as A (for a Blur, one on its scene_shape)"
        )
    return {Gradient: Differences, Wavelet: Orthonormal}.get(type(L), General)(p, L, like)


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
def _sum_of_squares(m: Any, first: Array, *rest: Array) -> Array:
    return sum(map(m.abs2, rest), m.abs2(first))


@fused
def _root(m: Any, squares: Array, floor: float) -> Array:
    return m.sqrt(squares + floor)


@fused
def _over_root(m: Any, squares: Array, floor: float, lam: float) -> Array:
    return lam / m.sqrt(squares + floor)


@fused
def _divided(_: Any, g: Array, W: Array, c: float) -> Array:
    return g * (1 / (W + c))
