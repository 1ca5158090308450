"""The preconditioner for signals, images and volumes that are flat but for sharp edges."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .. import checks
from ..backend import arrays
from ..backend.arrays import Array, Scalar
from ..backend.compiler import stencils
from ..backend.compiler.fusion import fused
from ..backend.compiler.stencils import along
from ..backend.vectors import multiply
from ..errors import InputValueError

#: So many steps of the inner solve are one stencil, by the number of axes.
STEPS_AT_ONCE = {1: 8, 2: 4, 3: 1}
#: With n steps, the inner solve is accurate for eigenvalues down to (this / n)² of the largest.
RESOLVED = 1.0


class TotalVariation:
    """M_k = Dᵀ W D + mass I, with D the differences and W = 1 / (|D x| / max |D x| + floor).

    A step is smoothed within the flat regions of x, and not across its edges. M_k⁻¹ is a fixed
    number of Chebyshev steps, which need no inner product, so a GPU never waits for the host. The
    units of x do not matter, and x = 0 is a valid start.

    Parameters
    ----------
    shape
        The shape of x before flattening: one, two or three axes. For a `Blur`, pass its
        `scene_shape`.
    floor
        A smaller one gives a more sharply piecewise constant x, and needs more steps.
    mass
        A larger one smooths over a shorter distance.
    steps
        The steps of the inner solve; rounded up to a power of 2.
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        *,
        floor: float = 1e-4,
        mass: float = 0.05,
        steps: int = 128,
    ) -> None:
        self.shape = checks.grid_shape("shape", shape)
        self._floor = checks.nonnegative_number("floor", floor, zero=False)
        self._mass = checks.nonnegative_number("mass", mass, zero=False)
        self._steps = max(checks.whole_number("steps", steps, 1), 8)
        self._diffusion = Diffusion(self.shape, self._steps)

    def for_shape(self, shape: tuple[int, ...]) -> TotalVariation:
        """Return the same preconditioner for an x of another shape."""
        other = copy.copy(self)
        other.shape, other._diffusion = shape, Diffusion(shape, self._steps)
        return other

    def __call__(self, x: Array, k: int) -> Callable[[Array], Array]:
        """Return the function that applies M_k⁻¹."""
        if x.shape[0] != math.prod(self.shape):
            raise InputValueError(
                f"the TotalVariation has shape {self.shape} but x has {x.shape[0]} entries; "
                "pass the shape of x (for a Blur, its scene_shape)"
            )
        xp, x = arrays.namespace(x), arrays.cast(x, arrays.working_dtype(x))
        size = xp.max(xp.abs(x))
        x = xp.reshape(x / xp.where(size > 0, size, xp.ones_like(size)), self._diffusion.shape)
        slope = stencils.run(_slope, [x, *self._diffusion.inside(size)], [])
        return self._diffusion.inverse(_weight(slope, xp.max(slope), self._floor), self._mass)


class Diffusion:
    """Applies (Dᵀ W D + mass I)⁻¹ on a grid of `shape`, by so many Chebyshev `steps`."""

    def __init__(self, shape: tuple[int, ...], steps: int) -> None:
        self.shape = tuple(n for n in shape if n > 1) or (1,)
        self._lengths = _step_lengths(steps)
        self._inside: dict[object, list[Array]] = {}

    def inside(self, like: Array) -> list[Array]:
        """Return for each axis 1 where a point has a next one, and else 0."""
        if (key := arrays.placement(like)) not in self._inside:
            lines = np.ix_(*map(np.arange, self.shape))
            zeros = arrays.zeros(self.shape, like)
            self._inside[key] = [zeros + arrays.to_like(i < i.size - 1, like) for i in lines]
        return self._inside[key]

    def inverse(self, weights: Array, mass: float) -> Callable[[Array], Array]:
        """Return the function that applies the inverse to a flat vector."""
        xp, shape, count = arrays.namespace(weights), self.shape, STEPS_AT_ONCE[len(self.shape)]
        links = [multiply(xp.reshape(weights, shape), inside) for inside in self.inside(weights)]
        per_diagonal = stencils.run(_per_diagonal, links, [mass])

        def apply(v: Array) -> Array:
            v = xp.reshape(arrays.cast(v, arrays.working_dtype(v)), shape)
            z = arrays.zeros(shape, v)
            for first in range(0, len(self._lengths), count):
                numbers = [mass, *self._lengths[first : first + count]]
                z = stencils.run(_relaxed, [z, v, per_diagonal, *links], numbers)
            return xp.reshape(z, (-1,))

        return apply


@functools.cache
def _step_lengths(least: int) -> list[float]:
    """Return the reciprocal Chebyshev nodes on (0, 2], in an order that limits rounding."""
    order = [1]
    while len(order) < least:
        order = [n for i in order for n in (i, 4 * len(order) - i)]
    low = 2 * (RESOLVED / len(order)) ** 2
    return [1 / (low + (2 - low) * math.cos(math.pi * i / (4 * len(order))) ** 2) for i in order]


def _slope(m: Any, inputs: list[Array], _: list[Scalar]) -> Array:
    x, *inside = inputs
    first, *others = (m.abs2(m.at(x, *along(a, 1)) - x) * w for a, w in enumerate(inside))
    return m.sqrt(sum(others, first))


@fused
def _weight(m: Any, slope: Array, steepest: Scalar, floor: float) -> Array:
    return 1 / (slope / m.maximum(steepest, 1e-6) + floor)


def _per_diagonal(m: Any, links: list[Array], numbers: list[Scalar]) -> Array:
    return 1 / sum((w + m.at(w, *along(a, -1)) for a, w in enumerate(links)), numbers[0])


def _relaxed(m: Any, inputs: list[Array], numbers: list[Scalar]) -> Array:
    """Return z after Jacobi steps of the given lengths toward M z = v."""
    (z, v, per_diagonal, *links), (mass, *lengths) = inputs, numbers
    for n, length in enumerate(lengths):
        (z,) = m.keep(z) if n else (z,)
        residual = v - mass * z
        for axis, w in enumerate(links):
            ahead, behind = along(axis, 1), along(axis, -1)
            residual = (
                residual + w * (m.at(z, *ahead) - z) + m.at(w, *behind) * (m.at(z, *behind) - z)
            )
        z = z + residual * (per_diagonal * length)
    return z
