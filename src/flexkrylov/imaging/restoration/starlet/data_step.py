"""The data step where D is local.

With W = 1 / √V,

    x = argmin Σ (b − A x)² / V + Σ (x − z)² / D = z + √D s,

where s minimises ‖W A √D s − W (b − A z)‖² + ‖s‖². That is the solver's problem. No step of it fits
the data worse than z does, so it can be stopped at any. For an even t = D / V its normal matrix has
the spectrum t |H|² + 1. The preconditioner is the inverse of that for a typical t: scaled down at
each point that has a larger t, and blended into 1 at the others.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ....backend import arrays, pool
from ....backend.arrays import Array, flat
from ....backend.compiler.fusion import fused
from ....backend.compiler.stencils import rank
from ....backend.convolution import apply_transfer
from ....backend.vectors import multiply, norm, plus_product, squared_magnitudes
from ....operators.protocol import Products
from ....psfs.kernel import Kernel
from ....regularizers.starlet import Gaps, binomial
from ....solvers.methods.recurrence import Precondition
from ..constants import STARLET
from ..observation import Observation, counted_residual
from ..solving import iterates
from .schedule import constant, levels_for

#: The height in σ that an empty sky is given, so that it gets its share of the light.
PEDESTAL = 0.25
#: A point of the margins is taken to send at least this share of its light into the frame.
LEAST_SEEN = 0.02


class LocalStep:
    """The data steps of one channel, whose `data` are in units of its σ."""

    def __init__(self, o: Observation, data: Array, method: str) -> None:
        xp, scene, kernel = arrays.namespace(data), o.scene, o.channel.kernel
        self._scene, self._A, self._method = scene, scene.operator(data), method
        self._data, self._clipped, self._gaps = data, o.clipped, levels_for(o.channel.fwhm)[0]
        self._trust = 1.0 if o.trust is None else o.trust
        weights = xp.ones_like(data) if o.trust is None else o.trust
        self._noise_norm = math.sqrt(max(float(xp.sum(weights)), 1))
        self._weights = weights if o.variance is None else weights / scene.crop(o.variance)
        self._W, self._power = xp.sqrt(self._weights), squared_magnitudes(scene.otf(data, 1.0))
        # The diagonal of Aᵀ W² A, over the mean of |H|², is the 1 / V that a point is seen with.
        squares = kernel.values**2
        squared = replace(scene, kernel=Kernel.of(squares / squares.sum(), kernel.center))
        self._seen = squared.operator(data).adjoint(self._weights)
        #: The |H|² at which the preconditioner is exact for any t.
        self._matched = min(STARLET.matched * float(squares.sum()), 1)
        #: After each of the solver's steps, the RMS of b − A x as a multiple of the noise.
        self.residuals: list[float] = []

    def solve(self, z: Array, D: Array, steps: int) -> Array:
        """Return x after up to `steps` steps."""
        xp, A, scene = arrays.namespace(z), self._A, self._scene
        size, count, blurred = math.prod(scene.grid), math.prod(scene.shape), A.forward(z)
        W, spread = self._roots_at(blurred), _root(D)

        def matvec(s: Array) -> Array:
            image = A.forward(multiply(xp.reshape(s, scene.grid), spread))
            return pool.joined([flat(multiply(image, W)), s])

        def rmatvec(u: Array) -> Array:
            pull = A.adjoint(multiply(xp.reshape(u[:count], scene.shape), W))
            return plus_product(u[count:], flat(pull), flat(spread))

        problem, s = Products((count + size, size), matvec, rmatvec), None
        b = pool.joined([flat(_whitened(self._data, blurred, W)), arrays.zeros(size, z)])
        solves = iterates(self._method, problem, b, self._preconditioner(D), steps)
        del b, blurred
        for solver in solves:
            s = xp.reshape(solver.x, scene.grid)
            self.residuals.append(norm(solver.residual[:count]) / self._noise_norm)
        return z if s is None else plus_product(z, s, spread)

    def with_light_kept(self, x: Array, background: Array, levels: Sequence[Gaps]) -> Array:
        """Return `x` with the light that it lacks, or without what it has too much.

        The fit is weighted and ends early, so it leaves some of either. With h the height above the
        `background`, p a pedestal, G the smoothing of the second of the `levels` and G′ that of the
        coarser ones too, this adds

            h G s + p G′ s,    s = Aᵀ ((b − A x) / (A G h + p)) / Aᵀ 1.

        That is a smoothed step of Richardson-Lucy's: it goes where the light is, and makes up for
        the sum.
        """

        def smoothed(y: Array, levels: Sequence[Gaps]) -> Array:
            return functools.reduce(lambda y, gaps: binomial(y, gaps, 2), levels, y)

        A, height, fine, coarse = self._A, _height(x, background), levels[1:2], levels[2:]
        clipped = 0.0 if self._clipped is None else self._clipped
        lit = A.forward(smoothed(height, fine))
        ratios = _ratios(self._data, A.forward(x), lit, self._trust, clipped)
        seen = A.adjoint(arrays.namespace(x).ones_like(ratios))
        shares = smoothed(_per_share_seen(A.adjoint(ratios), seen), fine)
        return _with_shares(x, height, shares, smoothed(shares, coarse))

    def _roots_at(self, blurred: Array) -> Array:
        """Return W. A clipped pixel counts only while the model, `blurred`, is below it."""
        if self._clipped is None:
            return self._W
        return _unless_reached(self._weights, self._clipped, self._data, blurred)

    def _preconditioner(self, D: Array) -> Precondition:
        xp, grid = arrays.namespace(D), self._scene.grid
        # A scaling that is as rough as D would be amplified by the filter.
        roots = _root_of_product(self._seen, binomial(D, self._gaps))
        typical = (
            constant("typical", rank(grid)) * float(xp.mean(self._scene.crop(roots))) ** 2 + 1e-6
        )
        scales, own = _blend(roots, typical, self._matched)
        inverse = _inverse(self._power, typical, 1 / math.prod(grid))

        def precondition(v: Array) -> Array:
            v = xp.reshape(v, grid)
            filtered = apply_transfer(multiply(v, scales), inverse, grid, grid)
            return flat(_two_products(filtered, scales, v, own))

        return precondition


@fused
def _unless_reached(m: Any, weights: Array, clipped: Array, b: Array, Ax: Array) -> Array:
    return m.sqrt(weights * (1 - clipped / (1 + m.abs2(m.maximum(b - Ax, 0.0)) * weights)))


@fused
def _whitened(_: Any, b: Array, Ax: Array, W: Array) -> Array:
    return (b - Ax) * W


@fused
def _height(m: Any, x: Array, background: Array) -> Array:
    return m.maximum(x - background, 0.0)


@fused
def _ratios(m: Any, b: Array, Ax: Array, lit: Array, trust: Array, clipped: Array) -> Array:
    return counted_residual(m, b, Ax, trust, clipped) / (m.maximum(lit, 0.0) + PEDESTAL)


@fused
def _per_share_seen(m: Any, pull: Array, seen: Array) -> Array:
    return pull / m.maximum(seen, LEAST_SEEN)


@fused
def _with_shares(m: Any, x: Array, height: Array, near: Array, wide: Array) -> Array:
    return x + height * m.maximum(near, -0.5) + PEDESTAL * wide


@fused
def _root(m: Any, x: Array) -> Array:
    return m.sqrt(x)


@fused
def _root_of_product(m: Any, a: Array, b: Array) -> Array:
    return m.sqrt(abs(a * b))


@fused
def _blend(m: Any, root: Array, typical: float, matched: float) -> tuple[Array, Array]:
    """Return S and a, for which S² / (typical |H|² + 1) + a is 1 / (t |H|² + 1) where matched."""
    inverse = 1 / (matched * root * root + 1)
    own = m.maximum(1 - root * root / typical, 0.0) * inverse
    return m.sqrt(m.maximum(m.minimum((typical * matched + 1) * inverse, 1 - own), 0.0)), own


@fused
def _inverse(_: Any, power: Array, typical: float, scale: float) -> Array:
    return scale / (typical * power + 1)


@fused
def _two_products(_: Any, a: Array, b: Array, c: Array, d: Array) -> Array:
    return a * b + c * d
