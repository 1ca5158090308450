"""Convolution with a fixed kernel by FFT."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .arrays import Array, namespace, to_like
from .fft import Shape, fast_size, from_spectrum, to_spectrum
from .subsets import Subset


@dataclass(frozen=True, eq=False)
class Convolution:
    """out[i] = Σ kernel[j] x[i + offset − j], with x periodic or else 0 outside its bounds."""

    kernel: np.ndarray
    source: Shape
    target: Shape
    offset: Shape
    periodic: bool = False

    @property
    def transpose(self) -> Convolution:
        """The transposed map, which is a convolution too."""
        offset = tuple(k - 1 - o for k, o in zip(self.kernel.shape, self.offset, strict=True))
        return Convolution(np.flip(self.kernel), self.target, self.source, offset, self.periodic)

    def plan(self, like: Array) -> Callable[[Array], Array]:
        """Return the function that applies this map to real arrays such as `like`."""
        grid = self._whole_grid()
        transfer = transfer_function(self.kernel, grid, self.offset, like)
        return functools.partial(apply_transfer, transfer=transfer, grid=grid, target=self.target)

    def traced(self, kernel: Array, x: Array) -> Array:
        """Apply this map with the values of `kernel`, in operations that pass gradients on."""
        xp, grid = namespace(x), self._whole_grid()
        kernel = to_like(kernel, x)
        for n, k, offset in zip(grid, self.kernel.shape, self.offset, strict=True):
            places = np.equal.outer((np.arange(k) - offset) % n, range(n))
            kernel = xp.tensordot(kernel, to_like(places, x), axes=([0], [0]))
        size = {"s": grid, "axes": tuple(range(len(grid)))}
        whole = xp.fft.irfftn(xp.fft.rfftn(x, **size) * xp.fft.rfftn(kernel, **size), **size)
        return whole[tuple(map(slice, self.target))]

    def _whole_grid(self) -> Shape:
        """Return the FFT size at which nothing wraps around that should not."""
        if self.periodic:
            return self.source
        axes = zip(self.source, self.target, self.kernel.shape, self.offset, strict=True)
        return tuple(fast_size(max(n, m, m + o, n + k - 1 - o)) for n, m, k, o in axes)


def transfer_function(
    kernel: np.ndarray, grid: Shape, offset: Shape, like: Array, scale: float | None = None
) -> Array:
    """Return the kernel's spectrum on `grid` times `scale`: by default the inverse FFT's 1/N.

    It is built where `like` is: only the kernel itself travels there.
    """
    indices, slots = _places(kernel.shape, tuple(offset), grid)
    values = np.bincount(slots, kernel.ravel()) * (scale or 1 / math.prod(grid))
    return to_spectrum(Subset.at(indices, grid, like).spread(to_like(values, like)), grid)


def _places(shape: Shape, offset: Shape, grid: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Return the ascending flat indices that a kernel covers, and which of them each entry has."""
    indices = slots = np.zeros(1, int)
    for k, o, n in zip(shape, offset, grid, strict=True):
        # A kernel that is longer than the grid wraps onto itself.
        places, which = np.unique((np.arange(k) - o) % n, return_inverse=True)
        indices = np.add.outer(indices * n, places).ravel()
        slots = np.add.outer(slots * len(places), which).ravel()
    return indices, slots


def apply_transfer(x: Array, transfer: Array, grid: Shape, target: Shape) -> Array:
    """Pad `x` to `grid`, multiply its spectrum by `transfer`, and return the corner `target`."""
    return from_spectrum(to_spectrum(x, grid, transfer), grid, target)
