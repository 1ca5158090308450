"""Real FFTs over the last axes of an array, with no scaling in either direction."""

from __future__ import annotations

import functools
import importlib
import math
from typing import Any

from ..arrays import Array, assign, card_module, is_cupy, is_numpy, namespace, working_dtype, zeros
from ..compiler.dispatch import is_compiled
from ..compiler.fusion import fused
from ..stopwatch import counts_as
from ..threads import MIN_ELEMENTS_PER_THREAD, thread_count

Shape = tuple[int, ...]

#: The compiled transforms take a row in blocks of this many elements.
MIN_WIDTH = 8


@functools.cache
def fast_size(n: int) -> int:
    """Return the least size from `n` up whose only prime factors are 2, 3 and 5."""
    # SciPy's choice may change between versions, and the shape of an operator must not.
    while True:
        rest = n
        for prime in (2, 3, 5):
            while rest % prime == 0:
                rest //= prime
        if rest == 1:
            return n
        n += 1


def corner(shape: Shape) -> tuple[Any, ...]:
    """Return the index that selects the first `shape` entries of the last axes."""
    return (..., *(slice(0, n) for n in shape))


@counts_as("fft")
def to_spectrum(x: Array, grid: Shape, factor: Array = None) -> Array:
    """Pad the last axes of `x` to `grid`, and return its half spectrum times `factor`."""
    shape = (*x.shape[: x.ndim - len(grid)], *grid)
    if _is_ours(x, shape, grid, x.shape[-1]):
        from . import cpu

        if factor is None or _rides_along(factor, shape, x):
            return cpu.forward(x, grid, factor)
        return _product(cpu.forward(x, grid, None), factor)
    if _is_cuffts(x, grid):
        spectrum = card_module("fft.cuda").forward(x, shape, len(grid))
    else:
        if tuple(x.shape) != shape or is_cupy(x):  # cuFFT wants it aligned, as a new array is.
            x = assign(zeros(shape, x), corner(x.shape), x)
        spectrum = _library(x).rfftn(x, axes=tuple(range(-len(grid), 0)), **_threads(x))
    return spectrum if factor is None else _product(spectrum, factor)


@counts_as("fft")
def from_spectrum(spectrum: Array, grid: Shape, target: Shape, factor: Array = None) -> Array:
    """Transform `spectrum` times `factor` back, and return the corner `target`.

    With no `factor`, `spectrum` is destroyed.
    """
    shape = (*spectrum.shape[: spectrum.ndim - len(grid)], *grid)
    ours = _is_ours(spectrum, shape, grid, target[-1])
    if factor is not None and not (ours and _rides_along(factor, shape, spectrum)):
        spectrum, factor = _product(spectrum, factor), None
    if ours:
        from . import cpu

        return cpu.inverse(spectrum, grid, target, factor)
    if _is_cuffts(spectrum, grid):
        x = card_module("fft.cuda").inverse(spectrum, shape, len(grid))
        return x if target == grid else x[corner(target)]
    axes, keywords = tuple(range(-len(grid), 0)), _threads(spectrum)
    x = _library(spectrum).irfftn(spectrum, s=grid, axes=axes, norm="forward", **keywords)
    return x[corner(target)]


@fused
def _product(_: Any, spectrum: Array, factor: Array) -> Array:
    return spectrum * factor


def _is_ours(x: Array, shape: Shape, grid: Shape, width: int) -> bool:
    """Say whether `cpu` can do this transform, and is worth compiling for it."""
    fits = len(grid) > 1 and width >= MIN_WIDTH and is_compiled(x, math.prod(shape))
    return fits and all(fast_size(n) == n for n in grid)


def _is_cuffts(x: Array, grid: Shape) -> bool:
    """Say whether cuFFT has one plan for this transform."""
    return is_cupy(x) and len(grid) <= 3 and grid[-1] > 1


def _rides_along(factor: Array, shape: Shape, x: Array) -> bool:
    whole = factor.shape == (*shape[:-1], shape[-1] // 2 + 1) and factor.flags.c_contiguous
    return bool(whole and factor.real.dtype == x.real.dtype)


def _is_large(x: Array) -> bool:
    return is_numpy(x) and x.size > 4 * MIN_ELEMENTS_PER_THREAD


def _library(x: Array) -> Any:
    # SciPy's has threads, but takes long to import.
    return importlib.import_module("scipy.fft") if _is_large(x) else namespace(x).fft


def _threads(x: Array) -> dict[str, Any]:
    return {"workers": thread_count()} if _is_large(x) else {}


def pack(spectrum: Array) -> Array:
    """Return a complex array as a real one, with the two parts interleaved along the last axis."""
    shape = (*spectrum.shape[:-1], 2 * spectrum.shape[-1])
    if is_numpy(spectrum) or is_cupy(spectrum):
        return spectrum.ravel().view(spectrum.real.dtype).reshape(shape)
    xp = namespace(spectrum)
    return xp.reshape(xp.stack([xp.real(spectrum), xp.imag(spectrum)], axis=-1), shape)


def unpack(packed: Array) -> Array:
    """Undo `pack`. The result may share its memory."""
    xp, dtype = namespace(packed), working_dtype(packed, complex_valued=True)
    if is_numpy(packed) or is_cupy(packed):
        return packed.view(dtype)
    return xp.astype(packed[..., ::2], dtype) + 1j * xp.astype(packed[..., 1::2], dtype)
