"""Convolution with a fixed kernel by FFT: in one piece on a device, in blocks on the CPU."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from . import fft, pool
from .arrays import Array, assign, is_numpy, to_like, zeros
from .stopwatch import counts_as
from .threads import MIN_ELEMENTS_PER_THREAD, split, thread_count

Shape = tuple[int, ...]

#: A block of this many bytes and its spectrum stay in cache through both transforms, which makes
#: them 1.5 to 3 times faster than transforms of a whole large image.
BLOCK_BYTES = 1 << 20
#: Along an axis, a block is at least this many kernels long, so that little of it is overlap.
MIN_KERNELS_PER_BLOCK = 6
#: What a block costs whatever its size, in elements: the Python calls around its FFTs.
BLOCK_OVERHEAD = 6000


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
        if is_numpy(like) and math.prod(grid) * like.itemsize > BLOCK_BYTES:
            blocks = _Blocks(self, like)
            if blocks.count > 1:
                return blocks
        transfer = transfer_function(self.kernel, grid, self.offset, like)
        return functools.partial(apply_transfer, transfer=transfer, grid=grid, target=self.target)

    def _whole_grid(self) -> Shape:
        """Return the FFT size at which nothing wraps around that should not."""
        if self.periodic:
            return self.source
        axes = zip(self.source, self.target, self.kernel.shape, self.offset, strict=True)
        return tuple(fft.fast_size(max(n, m, m + o, n + k - 1 - o)) for n, m, k, o in axes)


def transfer_function(
    kernel: np.ndarray, grid: Shape, offset: Shape, like: Array, scale: float | None = None
) -> Array:
    """Return the kernel's spectrum on `grid` times `scale`: by default the inverse FFT's 1/N."""
    wrapped = np.zeros(grid, np.float32 if "32" in str(like.dtype) else np.float64)
    places = [(np.arange(k) - o) % n for k, o, n in zip(kernel.shape, offset, grid, strict=True)]
    np.add.at(wrapped, np.ix_(*places), kernel * (scale or 1 / math.prod(grid)))
    return fft.forward(to_like(wrapped, like), _workers(grid))


def corner(shape: Shape) -> tuple[slice, ...]:
    """Return the slices that select the first `shape` entries."""
    return tuple(slice(0, n) for n in shape)


@counts_as("fft")
def to_spectrum(x: Array, grid: Shape, transfer: Array = None) -> Array:
    """Pad `x` to `grid`, and return its spectrum times `transfer`."""
    if _in_slabs(x, grid):
        from .cpu import transforms

        return transforms.forward(x, grid, transfer)
    if tuple(x.shape) != grid:
        x = assign(zeros(grid, x), corner(x.shape), x)
    spectrum = fft.forward(x, _workers(grid))
    if transfer is not None:
        spectrum *= transfer
    return spectrum


@counts_as("fft")
def from_spectrum(spectrum: Array, grid: Shape, target: Shape, transfer: Array = None) -> Array:
    """Transform `spectrum` times `transfer` back, and return the corner `target`.

    With no `transfer`, `spectrum` is destroyed.
    """
    if _in_slabs(spectrum, grid):
        from .cpu import transforms

        return transforms.inverse(spectrum, grid, target, transfer)
    spectrum = spectrum if transfer is None else spectrum * transfer
    return fft.inverse(spectrum, grid, _workers(grid))[corner(target)]


def apply_transfer(x: Array, transfer: Array, grid: Shape, target: Shape) -> Array:
    """Pad `x` to `grid`, multiply its spectrum by `transfer`, and return the corner `target`."""
    return from_spectrum(to_spectrum(x, grid, transfer), grid, target)


def _in_slabs(x: Array, grid: Shape) -> bool:
    return is_numpy(x) and min(grid) > 1 < len(grid) and 4 * math.prod(grid) > BLOCK_BYTES


def _workers(grid: Shape) -> int:
    return thread_count() if math.prod(grid) > 2 * MIN_ELEMENTS_PER_THREAD else 1


class _Blocks:
    """Overlap-save: each thread takes blocks through both transforms while they are in cache."""

    def __init__(self, convolution: Convolution, like: Array) -> None:
        self._convolution = convolution
        self._grid = _block_grid(convolution, BLOCK_BYTES // like.itemsize)
        reach = tuple(k - 1 for k in convolution.kernel.shape)
        self._steps = [n - r for n, r in zip(self._grid, reach, strict=True)]
        ranges = (
            range(0, m, step) for m, step in zip(convolution.target, self._steps, strict=True)
        )
        self._origins = list(itertools.product(*ranges))
        self.count = len(self._origins)
        self._shifts = [o - r for o, r in zip(convolution.offset, reach, strict=True)]
        if self.count > 1:
            self._transfer = transfer_function(convolution.kernel, self._grid, reach, like)

    @counts_as("fft")
    def __call__(self, x: Array) -> Array:
        out = pool.empty(self._convolution.target, x.dtype)

        def convolve(start: int, stop: int) -> None:
            for origin in self._origins[start:stop]:
                spectrum = fft.forward(self._window(x, origin))
                spectrum *= self._transfer
                part = out[tuple(slice(o, o + s) for o, s in zip(origin, self._steps, strict=True))]
                part[...] = fft.inverse(spectrum, self._grid)[corner(part.shape)]

        split(convolve, self.count, math.prod(self._grid))
        return out

    def _window(self, x: Array, origin: Shape) -> Array:
        """Return the part of `x`, extended beyond its bounds, that a block depends on."""
        axes = zip(origin, self._shifts, self._grid, x.shape, strict=True)
        periodic = self._convolution.periodic
        pieces = list(
            itertools.product(*(_runs(o + s, n, size, periodic) for o, s, n, size in axes))
        )
        if (
            len(pieces) == 1
            and (inside := x[tuple(run[1] for run in pieces[0])]).shape == self._grid
        ):
            return inside
        window = np.zeros(self._grid, x.dtype)
        for piece in pieces:
            window[tuple(run[0] for run in piece)] = x[tuple(run[1] for run in piece)]
        return window


def _runs(first: int, length: int, size: int, periodic: bool) -> Iterator[tuple[slice, slice]]:
    """Yield matching slices of a window that starts at `first` and of an axis of `size`."""
    copies = range(first // size, (first + length - 1) // size + 1) if periodic else (0,)
    for copy in copies:
        low, high = max(first, copy * size), min(first + length, (copy + 1) * size)
        if low < high:
            yield slice(low - first, high - first), slice(low - copy * size, high - copy * size)


def _block_grid(convolution: Convolution, elements: int) -> Shape:
    """Return the size of block that covers the result with the least work."""
    side = elements ** (1 / len(convolution.target))
    options = []
    for m, k in zip(convolution.target, convolution.kernel.shape, strict=True):
        longest = int(max(2 * side, 2 * MIN_KERNELS_PER_BLOCK * k))
        sizes = {
            fft.fast_size(n) for n in range(8 * (k // 4 + 1), longest, 8 * (longest // 512 + 1))
        }
        # Sizes with several factors 2 have the quickest transforms.
        sizes = {n for n in sizes if n % 16 == 0 and n < m + k - 1} | {fft.fast_size(m + k - 1)}
        options.append([(n, math.ceil(m / (n - k + 1))) for n in sorted(sizes)])

    def work(choice: tuple[tuple[int, int], ...]) -> float:
        size, count = math.prod(n for n, _ in choice), math.prod(c for _, c in choice)
        out_of_cache = 1 + 0.15 * max(0.0, math.log2(size / elements))
        return (count + count % 2 * (count > 1)) * (size * out_of_cache + BLOCK_OVERHEAD)

    return tuple(n for n, _ in min(itertools.product(*options), key=work))
