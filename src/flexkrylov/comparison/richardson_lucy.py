"""Richardson-Lucy with a cached transfer function: the peer that `deblur` is timed against."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backend import arrays
from ..backend.arrays import Array
from ..backend.compiler.fusion import fused
from ..backend.convolution import apply_transfer, transfer_function
from ..backend.fft import corner, fast_size
from ..backend.vectors import at_least, multiply

#: About where its picture is best on a photograph with 1 % noise.
STEPS = 20
TINY = 1e-6


def richardson_lucy(image: Array, psf: np.ndarray, steps: int = STEPS) -> Array:
    """Restore `image`, with its edge pixels repeated outwards, on our own FFTs and kernels."""
    xp, x = arrays.namespace(image), at_least(image, TINY)
    grid = tuple(fast_size(n + 2 * k) for n, k in zip(image.shape, psf.shape, strict=True))
    for axis, (n, size) in enumerate(zip(image.shape, grid, strict=True)):
        places = np.arange(size)
        places = np.where(places < (n + size) // 2, np.minimum(places, n - 1), 0)
        x = xp.take(x, arrays.indices_like(places, x), axis=axis)
    data, forward = x, transfer_function(psf, grid, tuple(k // 2 for k in psf.shape), x)
    back = xp.conj(forward)
    for _ in range(steps):
        ratio = _ratio(data, apply_transfer(x, forward, grid, grid))
        x = multiply(x, apply_transfer(ratio, back, grid, grid))
    return x[corner(image.shape)]


@fused
def _ratio(m: Any, data: Array, blurred: Array) -> Array:
    return data / m.maximum(blurred, TINY)
