"""cuFFT with no wrapper between it and the caller: that would take four times the launch's time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import cupy
import cupyx.scipy.fft
import numpy as np
from cupy.cuda import cufft

from ..arrays import Array
from ..gpu.launching import BLOCK, MAX_SIZE, blocks_for, preamble
from ..gpu.trials import tried

Shape = tuple[int, ...]

PADDED = """
extern "C" __global__ void fk_padded(const char* __restrict__ x, T* __restrict__ out, {}) {{
  #pragma unroll
  for (int k = 0; k < EACH; k++) {{
    const unsigned i = min((blockIdx.x * EACH + k) * BLOCK + threadIdx.x, unsigned(size - 1));
    unsigned rest = i, at;
    long long offset = 0;
    bool inside = true;
    {}
    out[i] = inside ? *(const T*)(x + offset) : T(0);
  }}
}}
"""
AXIS = "at = rest % unsigned(n#); rest /= unsigned(n#); inside &= at < m#; offset += at * step#;"


class _Padding:
    def __init__(self, dtype: np.dtype[Any], ndim: int) -> None:
        self._dtype, self._ndim = dtype, ndim
        names = ["size", *(f"{name}{axis}" for name in ("n", "m", "step") for axis in range(ndim))]
        source = PADDED.format(
            ", ".join(f"long long {name}" for name in names),
            "\n".join(AXIS.replace("#", str(axis)) for axis in reversed(range(ndim))),
        )
        self.kernels = [cupy.RawKernel(preamble(dtype) + source, "fk_padded")]

    def __call__(self, x: Array, out: Array) -> Array:
        arguments = x, out, out.size, *out.shape, *x.shape, *x.strides
        self.kernels[0]((blocks_for(out.size),), (BLOCK,), arguments)
        return out

    def trial(self, rng: np.random.Generator) -> Iterator[tuple[Array, np.ndarray]]:
        x = rng.normal(size=(*[2] * (self._ndim - 1), 600)).astype(self._dtype)
        expected = np.pad(x[..., ::2], (0, 1))
        yield self(cupy.asarray(x)[..., ::2], cupy.empty(expected.shape, x.dtype)), expected


_padding = tried("copies")(_Padding)


def forward(x: Array, shape: Shape, ndim: int) -> Array:
    """Return the half spectrum over the last `ndim` axes of `x`, padded with zeros to `shape`."""
    # cuFFT refuses real input that is not aligned as complex numbers are.
    if x.shape != shape or not x.flags.c_contiguous or x.data.ptr % (2 * x.itemsize):
        padded = cupy.ndarray(shape, x.dtype)
        if padded.size <= MAX_SIZE and (pad := _padding(x.dtype, x.ndim)):
            pad(x, padded)
        else:
            padded.fill(0)
            padded[tuple(map(slice, x.shape))] = x
        x = padded
    spectrum = cupy.ndarray((*shape[:-1], shape[-1] // 2 + 1), x.dtype.char.upper())
    _plan("R2C", x, shape, ndim).fft(x, spectrum, cufft.CUFFT_FORWARD)
    return spectrum


def inverse(spectrum: Array, shape: Shape, ndim: int) -> Array:
    """Return the real array of `shape` that has `spectrum`, which is destroyed; with no scaling."""
    if not spectrum.flags.c_contiguous:
        spectrum = spectrum.copy()
    x = cupy.ndarray(shape, spectrum.dtype.char.lower())
    _plan("C2R", spectrum, shape, ndim).fft(spectrum, x, cufft.CUFFT_INVERSE)
    return x


def _plan(kind: str, source: Array, shape: Shape, ndim: int) -> Any:
    """Return a plan, which is held among CuPy's own, and so is released with them."""
    plans, key = cupy.fft.config.get_plan_cache(), (kind, source.dtype.char, shape, ndim)
    if (plan := plans.get(key)) is None:
        # An axis of one entry needs no transform, and CuPy would take the array for column-major.
        sides = tuple(n for n in shape[-ndim:] if n > 1)
        batch, axes = source.reshape(-1, *sides[:-1], source.shape[-1]), range(1, len(sides) + 1)
        plan = plans[key] = cupyx.scipy.fft.get_fft_plan(batch, sides, tuple(axes), kind)
    return plan
