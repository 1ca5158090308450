"""Finite differences, as an operator."""

from __future__ import annotations

import math
from collections.abc import Sequence

from .. import checks
from ..backend import arrays
from ..backend.arrays import Array
from .algebra import LinearMap
from .protocol import as_grid


class Gradient(LinearMap):
    """Forward differences along each of 1 to 3 axes, and 0 after the last point of an axis.

    A result has the differences along the first axis, then those along the second, and so on. As
    the `penalty` of `minimize`, a point's differences count by their common length, so p = 1 gives
    isotropic total variation.

    Parameters
    ----------
    shape
        The shape of x before flattening. For a `Blur`, pass its `scene_shape`.
    """

    group_axes = (0,)

    def __init__(self, shape: int | Sequence[int]) -> None:
        self.scene_shape = checks.grid_shape("shape", shape)
        self.image_shape = (len(self.scene_shape), *self.scene_shape)
        self.shape = (math.prod(self.image_shape), math.prod(self.scene_shape))

    def matvec(self, x: Array) -> Array:
        """Return the differences of the flattened `x`."""
        x = as_grid(x, self.scene_shape)
        out = arrays.zeros(self.image_shape, x)
        for axis in range(x.ndim):
            lower, upper = self._halves(axis)
            out = arrays.assign(out, (axis, *lower), x[upper] - x[lower])
        return arrays.namespace(x).reshape(out, (-1,))

    def rmatvec(self, y: Array) -> Array:
        """Return minus the divergence of the flattened `y`."""
        y = as_grid(y, self.image_shape)
        out = arrays.zeros(self.scene_shape, y)
        for axis in range(out.ndim):
            lower, upper = self._halves(axis)
            out = arrays.assign(out, upper, y[axis, *lower], add=True)
            out = arrays.assign(out, lower, -y[axis, *lower], add=True)
        return arrays.namespace(y).reshape(out, (-1,))

    def _halves(self, axis: int) -> list[tuple[object, ...]]:
        """Return the indices of all points but the last along `axis`, and all but the first."""
        n, before = self.scene_shape[axis], [slice(None)] * axis
        return [
            (*before, part, ...)
            for part in (slice(0, n - 1), slice(min(1, n - 1), n if n > 1 else 0))
        ]
