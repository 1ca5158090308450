"""The preconditioner for signals, images and volumes that are sparse in a wavelet frame."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

from .. import checks
from ..backend import arrays
from ..backend.arrays import Array
from ..backend.compiler.fusion import fused
from ..errors import InputValueError
from ..regularizers.haar import reweigh


class Wavelet:
    """M_k⁻¹ = Wᵀ diag(g (|W x| / range + floor)) W, with W the undecimated Haar frame.

    Steps are large where x has edges and smooth where it has none. `range` is the difference
    between the extremes of x, so the units of x do not matter, and x = 0 is a valid start.

    Parameters
    ----------
    shape
        The shape of x before flattening: one, two or three axes. For a `Blur`, pass its
        `scene_shape`.
    levels
        The number of levels of the frame.
    floor
        The weight where x is flat. A smaller one gives a more sharply piecewise constant x.
    growth
        g is 1 at the finest level, and grows by this factor with each coarser one.
    coarse
        The weight of the coarsest band, the local mean.
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        *,
        levels: int = 4,
        floor: float = 1e-3,
        growth: float = 1.4,
        coarse: float = 0.2,
    ) -> None:
        self.shape = checks.grid_shape("shape", shape)
        growth = checks.nonnegative_number("growth", growth, zero=False)
        self._weights = (
            [growth**level for level in range(checks.whole_number("levels", levels, 1))],
            checks.nonnegative_number("floor", floor, zero=False),
            checks.nonnegative_number("coarse", coarse, zero=False),
        )

    def for_shape(self, shape: tuple[int, ...]) -> Wavelet:
        """Return the same preconditioner for an x of another shape."""
        other = copy.copy(self)
        other.shape = shape
        return other

    def __call__(self, x: Array, k: int) -> Callable[[Array], Array]:
        """Return the function that applies M_k⁻¹."""
        if x.shape[0] != math.prod(self.shape):
            raise InputValueError(
                f"the Wavelet has shape {self.shape} but x has {x.shape[0]} entries; "
                "pass the shape of x (for a Blur, its scene_shape)"
            )
        xp = arrays.namespace(x)
        x = xp.reshape(x, self.shape)
        unit = _range(x)

        def apply(v: Array) -> Array:
            return xp.reshape(reweigh(xp.reshape(v, self.shape), x, unit, *self._weights), (-1,))

        return apply


def _range(x: Array) -> Array:
    """Return the range of `x`, or 1 if it has none, without waiting for the device."""
    xp = arrays.namespace(x)
    if arrays.is_complex(x):
        return _extent(xp.max(xp.abs(x)), 0.0, float(xp.finfo(x.dtype).smallest_normal))
    return _extent(xp.max(x), xp.min(x), float(xp.finfo(x.dtype).smallest_normal))


@fused
def _extent(m: Any, high: Array, low: Array, least: float) -> Array:
    return m.where(high - low > least, high - low, 1.0)
