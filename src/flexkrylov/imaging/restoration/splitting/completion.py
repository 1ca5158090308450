"""The data step for one PSF, by completing the image (after Reeves, IEEE TIP 14, 2005).

Split V and D each into an even part and an excess. Let t be the error that the excess of V allows
the image, and s the move that the excess of D allows the scene. Given those, with H the optical
transfer function, the step is one division of spectra:

    x = z + s + Hᴴ g / (|H|² + μ),    g = b + t − H (z + s).

It costs ‖√G g‖², with G = μ / (|H|² + μ). So the solver's unknowns are t and s alone, which lie in
the margins, at holes and at highlights. For a pixel of weight w, and a point whose D is its even
part over v, it minimises

    ‖√G g‖² + Σ t² w / (1 − w) + μ Σ s² v / (1 − v).
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ....backend import arrays, pool
from ....backend.arrays import Array, flat
from ....backend.compiler.fusion import fused
from ....backend.convolution import apply_transfer
from ....backend.fft import from_spectrum, pack, to_spectrum, unpack
from ....backend.subsets import Subset
from ....backend.vectors import combine, multiply, plus_product
from ....operators.protocol import Products
from ..solving import iterates
from .data_step import DataStep
from .schedule import Pass, Quality
from .stack import Stack

#: Beside known pixels, missing ones are less free than G says: as if μ were this many times larger.
HELD = 5


class Unknowns(NamedTuple):
    """The entries of t or of s. Each is `reach` times an unknown u, and costs (`cost` u)²."""

    at: Subset
    reach: Array
    cost: Array

    @classmethod
    def of(cls, at: Subset, weights: Array, factor: float = 1.0) -> Unknowns:
        """Return those `at` some places, with their `weights` w or v."""
        return cls(at, *_reach_and_cost(weights, factor))


class Completion(DataStep):
    """Keeps t from pass to pass, so that each completes the image a little further."""

    def __init__(self, stack: Stack, quality: Quality, method: str) -> None:
        scenes, like = [o.scene for o in stack.members], stack.data
        self._grid, self._size = scenes[0].grid, math.prod(scenes[0].grid)
        distinct = {id(scene.kernel): scene for scene in scenes}
        otfs = {key: scene.otf(like, 1.0) for key, scene in distinct.items()}
        self._otf = arrays.stacked([otfs[id(scene.kernel)] for scene in scenes])
        super().__init__(stack, quality, method)
        # Most columns of a half spectrum stand for two frequencies.
        columns = np.arange(self._grid[-1] // 2 + 1)
        twice = (columns > 0) & (2 * columns < self._grid[-1])
        self._multiplicity = arrays.to_like(1 + twice, like)
        if stack.weights is None:
            at = Subset.margins((len(scenes), *scenes[0].shape), tuple(like.shape), like)
            self._pixels = Unknowns.of(at, arrays.zeros(at.size, like))
        else:
            at = Subset.where(stack.weights < 1)
            self._pixels = Unknowns.of(at, at.take(stack.weights))
        self._clipped = None if stack.clipped is None else at.take(stack.clipped)
        #: t over its reach, and the same before the last solve; the spectrum of b + t.
        self._errors = self._earlier = arrays.zeros(at.size, like)
        self._completed = to_spectrum(stack.data, self._grid)

    def forward(self, x: Array) -> Array:
        return apply_transfer(x, self._otf / self._size, self._grid, self._grid)

    def start(self, z: Array) -> None:
        super().start(z)
        #: The spectrum of z + s.
        self._scene = to_spectrum(z, self._grid)

    def _solve(self, this: Pass, steps: int) -> Array:
        known = self._errors
        if steps and (self._pixels.at.size or self.excess is not None):
            # The errors converge slowly, so a pass repeats a share of the last one's change.
            repeat = this.momentum
            if repeat and self._earlier is not known:
                self._complete(combine(1 + repeat, known, -repeat, self._earlier))
            self._improve(this.damping, steps)
        x = _divided(self._scene, self._completed, self._otf, this.damping, 1 / self._size)
        self._earlier, self._scene = known, None
        return from_spectrum(x, self._grid, self._grid)

    def _complete(self, errors: Array) -> None:
        """Take `errors` as the new t."""
        change = self._spectrum(self._pixels, combine(1.0, errors, -1.0, self._errors))
        self._errors, self._completed = errors, _sum(self._completed, change)

    def _spectrum(self, unknowns: Unknowns, values: Array, factor: Array = None) -> Array:
        return to_spectrum(unknowns.at.spread(values, unknowns.reach), self._grid, factor)

    def _gathered(self, unknowns: Unknowns, spectrum: Array, factor: Array) -> Array:
        """Apply the transpose of `_spectrum`."""
        image = from_spectrum(spectrum, self._grid, self._grid, factor)
        return unknowns.at.take(image, unknowns.reach)

    def _improve(self, damping: float, steps: int) -> None:
        """Solve for the change of t, and for s."""
        xp, pixels, otf = arrays.namespace(self._otf), self._pixels, self._otf
        if self._clipped is not None:
            pixels = pixels._replace(cost=_held(*pixels[1:], self._errors, self._clipped, damping))
        root, adjoint_root = _roots(otf, damping, self._multiplicity, 1 / self._size)
        count, rows = pixels.at.size, 2 * math.prod(root.shape)
        # Each kind of unknown, where it is in the vector, and its factors in the spectrum.
        parts = [(pixels, slice(0, count), root, adjoint_root)]
        if self.excess is not None:
            at = Subset.where(self.excess > 0)
            points = Unknowns.of(at, 1 / (1 + at.take(self.excess)), damping)
            factors = otf * -root, xp.conj(otf) * -adjoint_root
            parts.append((points, slice(count, count + at.size), *factors))
        costs = arrays.joined([unknowns.cost for unknowns, *_ in parts])
        # Margins cost nothing, and by themselves need no rows for that.
        charged = self.stack.weights is not None or self.excess is not None

        def half(u: Array) -> Array:
            return unpack(xp.reshape(u[:rows], (*root.shape[:-1], -1)))

        def column(spectrum: Array, v: Array) -> Array:
            return pool.joined([flat(pack(spectrum)), *[multiply(v, costs)] * charged])

        def matvec(v: Array) -> Array:
            spectra = (self._spectrum(these, v[span], factor) for these, span, factor, _ in parts)
            return column(functools.reduce(_sum, spectra), v)

        def rmatvec(u: Array) -> Array:
            pulls = arrays.joined([self._gathered(these, half(u), f) for these, _, _, f in parts])
            return plus_product(pulls, costs, u[rows:]) if charged else pulls

        free = pixels._replace(reach=_freedom(pixels.cost, HELD * damping))

        def precondition(v: Array) -> Array:
            """Apply 1 / G to t, as far as a pixel is free; and 1 / μ to s."""
            spectrum = _times_power(self._spectrum(free, v[:count]), otf, 1 / self._size)
            errors = _sum(v[:count], self._gathered(free, spectrum, None))
            return arrays.joined([errors, *(v[span] / damping for _, span, *_ in parts[1:])])

        found = arrays.zeros(costs.shape[0], costs)
        start = -arrays.joined([self._errors, *(found[span] for _, span, *_ in parts[1:])])
        A = Products((rows + charged * costs.shape[0], costs.shape[0]), matvec, rmatvec)
        sides = [column(_right_side(self._scene, self._completed, otf, root), start)]
        for solver in iterates(self.method, A, sides.pop(), precondition, steps):
            found = solver.x
            if self._quality.is_recorded:
                self._record(_misfit(half(solver.residual), root, adjoint_root, self._size))
            del solver  # Its vectors are free as soon as the loop ends.
        self._complete(_sum(self._errors, found[:count]))
        for these, span, *_ in parts[1:]:
            self._scene = _sum(self._scene, self._spectrum(these, found[span]))


@fused
def _reach_and_cost(m: Any, weights: Array, factor: float) -> tuple[Array, Array]:
    return m.sqrt(1 - weights), m.sqrt(factor * weights)


@fused
def _freedom(m: Any, cost: Array, damping: float) -> Array:
    return m.sqrt(m.maximum(1 - cost * cost, 0.0) / (cost * cost + damping))


@fused
def _held(m: Any, reach: Array, cost: Array, u: Array, clipped: Array, damping: float) -> Array:
    """Return the costs with those of the clipped pixels, whose t is `reach` times `u`.

    Each holds the model to white as firmly as D holds the scene, and lets go once that is reached.
    Held more firmly, a clipped area that no scene fills exactly would ring.
    """
    weight = damping * clipped / (1 + m.abs2(m.maximum(reach * u, 0.0)))
    return m.sqrt(cost * cost + reach * reach * weight)


@fused
def _sum(_: Any, a: Array, b: Array) -> Array:
    return a + b


@fused
def _divided(m: Any, z: Array, b: Array, H: Array, damping: float, scale: float) -> Array:
    return (z + m.conj(H) * (b - H * z) * (1 / (m.abs2(H) + damping))) * scale


@fused
def _right_side(_: Any, z: Array, b: Array, H: Array, root: Array) -> Array:
    return (H * z - b) * root


@fused
def _roots(m: Any, H: Array, damping: float, multiplicity: Array, scale: float) -> Any:
    """Return √G, weighted so that a half spectrum has its image's norm; and that of the adjoint."""
    root = m.sqrt(damping * scale * multiplicity / (m.abs2(H) + damping))
    return root, root / multiplicity


@fused
def _misfit(m: Any, residual: Array, root: Array, adjoint_root: Array, size: float) -> Array:
    """Return the sizes of the part of a residual that lies in the image, and not in the penalty."""
    return m.sqrt(m.abs2(residual) * (root * adjoint_root * size))


@fused
def _times_power(m: Any, spectrum: Array, H: Array, scale: float) -> Array:
    return spectrum * (m.abs2(H) * scale)
