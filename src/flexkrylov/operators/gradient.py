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

    @property
    def _strides(self) -> list[tuple[int, int]]:
        """Each axis that has differences, with the distance of its neighbours in the flat x."""
        shape = self.scene_shape
        return [(axis, math.prod(shape[axis + 1 :])) for axis, n in enumerate(shape) if n > 1]

    def matvec(self, x: Array) -> Array:
        """Return the differences of the flattened `x`."""
        xp, n = arrays.namespace(x := as_grid(x, self.scene_shape)), self.shape[1]
        x, out = xp.reshape(x, (-1,)), arrays.zeros(self.shape[0], x)
        for axis, s in self._strides:  # On the flat array, where each is one long pass.
            out = arrays.assign(out, slice(axis * n, axis * n + n - s), x[s:] - x[: n - s])
        return self._without_ends(out)

    def rmatvec(self, y: Array) -> Array:
        """Return minus the divergence of the flattened `y`."""
        y, n = self._without_ends(as_grid(y, self.image_shape) * 1.0), self.shape[1]
        out = arrays.zeros(n, y)
        for axis, s in self._strides:
            out = arrays.assign(out, slice(s, n), y[axis * n : axis * n + n - s], add=True)
            out = out - y[axis * n : axis * n + n]
        return out

    def _without_ends(self, y: Array) -> Array:
        """Return `y`, flat, with 0 after the last point of each axis."""
        y = arrays.namespace(y).reshape(y, self.image_shape)
        for axis in range(len(self.scene_shape)):
            y = arrays.assign(y, (axis, *[slice(None)] * axis, -1, ...), 0.0)
        return arrays.namespace(y).reshape(y, (-1,))
