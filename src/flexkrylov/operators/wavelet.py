"""An orthonormal wavelet transform, as an operator."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .. import checks
from ..backend import arrays
from ..backend.arrays import Array
from ..backend.fft import corner
from .algebra import LinearMap
from .protocol import as_grid

_ROOT = math.sqrt(3)
#: The low-pass filters: Haar's, and Daubechies' with two vanishing moments.
FILTERS = {
    "haar": np.array([1, 1]) / math.sqrt(2),
    "db2": np.array([1 + _ROOT, 3 + _ROOT, 3 - _ROOT, 1 - _ROOT]) / math.sqrt(32),
}


class Wavelet(LinearMap):
    """The periodic, orthonormal wavelet transform of a signal, an image or a volume of any shape.

    The coarsest band lies in the first corner of the result. Where a length is odd, its last entry
    passes to the next level as it is.

    Parameters
    ----------
    shape
        The shape of x before flattening. For a `Blur`, pass its `scene_shape`.
    levels
        How many times the coarse band is halved.
    kind : {"db2", "haar"}
        The wavelet.
    """

    def __init__(self, shape: int | Sequence[int], *, levels: int = 4, kind: str = "db2") -> None:
        self.scene_shape = self.image_shape = checks.grid_shape("shape", shape)
        self.shape = (math.prod(self.scene_shape),) * 2
        low = FILTERS[checks.choice("kind", kind, FILTERS)]
        self._filters = low.tolist(), (low[::-1] * (-1) ** np.arange(len(low))).tolist()
        self._bands = [
            tuple(-(-n // 2**level) for n in self.scene_shape)
            for level in range(checks.whole_number("levels", levels, 1, 64))
        ]

    def matvec(self, x: Array) -> Array:
        """Return the coefficients of the flattened `x`."""
        return self._transformed(x, inverse=False)

    def rmatvec(self, y: Array) -> Array:
        """Return the flattened x that has the coefficients `y`."""
        return self._transformed(y, inverse=True)

    def _transformed(self, x: Array, *, inverse: bool) -> Array:
        x = as_grid(x, self.scene_shape) * 1.0
        xp, rotation = arrays.namespace(x), (*range(1, x.ndim), 0)
        for band in self._bands[:: -1 if inverse else 1]:
            part = x[corner(band)]
            for _ in range(x.ndim):  # Each axis is the first in its turn.
                if part.shape[0] > 1:
                    part = self._merged(part) if inverse else self._split(part)
                part = xp.permute_dims(part, rotation)
            x = arrays.assign(x, corner(band), part)
        return xp.reshape(x, (-1,))

    def _split(self, x: Array) -> Array:
        xp, n = arrays.namespace(x), x.shape[0] // 2 * 2
        taps = [
            xp.roll(x[t % 2 : n : 2, ...], -(t // 2), axis=0) for t in range(len(self._filters[0]))
        ]
        low, high = (sum(w * y for w, y in zip(f, taps, strict=True)) for f in self._filters)
        return xp.concat([low, *([x[n:, ...]] if n < x.shape[0] else []), high], axis=0)

    def _merged(self, y: Array) -> Array:
        xp, half, n = arrays.namespace(y), y.shape[0] // 2, y.shape[0]
        low, high = y[:half, ...], y[n - half :, ...]
        taps = [
            xp.roll(a * low + b * high, t // 2, axis=0)
            for t, (a, b) in enumerate(zip(*self._filters, strict=True))
        ]
        pairs = xp.stack([sum(taps[::2]), sum(taps[1::2])], axis=1)
        return xp.concat(
            [xp.reshape(pairs, (2 * half, *y.shape[1:])), y[half : n - half, ...]], axis=0
        )
