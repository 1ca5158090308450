"""One level of 4 × 4 taps with shrinkage, in one launch: no band ever leaves shared memory."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import cupy
import numpy as np

from ..arrays import Array
from ..frame_levels import Weighting, filter_bank

#: A block gives this many columns and rows of the result, and each thread one column of them.
WIDTH, HEIGHT, THREAD_ROWS = 32, 16, 4

SOURCE = """
#define EACH(k, count) for (int k = thread; k < (count); k += W * R)
// The input has a halo of 4. Bands are needed from 4 before the tile to 1 after it.
const int IW = W + 8, IH = H + 8, BW = W + 5, BH = H + 5, GW = W + 3, GH = H + 3;

__device__ int wrap(int i, int n) { i %= n; return i < 0 ? i + n : i; }

extern "C" __global__ void fk_texture(
    const T* x, const T* guide, const T* variance, T* out, int rows, int columns, T mix, PARAMETERS
) {
  __shared__ T input[SOURCES][IH * IW], line[SOURCES][BH * IW];
  __shared__ T band[BH * BW], energy[BH * BW], gated[GH * GW];
  const T f[4][4] = BANK;
  const T per_unit[16] = UNITS;
  const int thread = threadIdx.y * W + threadIdx.x, across = (columns + W - 1) / W;
  const int top = blockIdx.x / across * H, left = blockIdx.x % across * W;
  EACH(k, IH * IW) {
    const size_t at = (size_t)wrap(top + k / IW - 4, rows) * columns + wrap(left + k % IW - 4, columns);
    input[0][k] = x[at];
    if (SOURCES > 1) input[SOURCES - 1][k] = guide[at];
  }
  T total[H / R] = {};
  __syncthreads();
  #pragma unroll
  for (int a = 0; a < 4; ++a) {
    for (int s = 0; s < SOURCES; ++s) EACH(k, BH * IW) {
      const T* v = input[s] + k;
      line[s][k] = f[a][0] * v[0] + f[a][1] * v[IW] + f[a][2] * v[2 * IW] + f[a][3] * v[3 * IW];
    }
    __syncthreads();
    #pragma unroll
    for (int b = 0; b < 4; ++b) {
      EACH(k, BH * BW) {
        T e = 0;
        for (int s = 0; s < SOURCES; ++s) {
          const T* v = line[s] + k / BW * IW + k % BW;
          const T c = f[b][0] * v[0] + f[b][1] * v[1] + f[b][2] * v[2] + f[b][3] * v[3];
          const T scaled = c * per_unit[4 * a + b];
          if (s == 0) band[k] = c;
          e += (s ? mix : T(1)) * scaled * scaled;
        }
        energy[k] = e;
      }
      __syncthreads();
      EACH(k, GH * GW) {
        const int at = (k / GW + 1) * BW + k % GW + 1;
        T ratio = 0;
        for (int i = -BW; i <= BW; i += BW) ratio += energy[at + i - 1] + energy[at + i] + energy[at + i + 1];
        ratio /= T(9);
        if (VARIANCE)
          ratio /= variance[(size_t)wrap(top + k / GW - 3, rows) * columns + wrap(left + k % GW - 3, columns)];
        gated[k] = a + b ? band[at] - band[at] / (T(1) + ratio * ratio) : band[at];
      }
      __syncthreads();
      for (int r = 0; r < H / R; ++r) {
        const T* v = gated + (threadIdx.y + r * R + 3) * GW + threadIdx.x + 3;
        for (int i = 0; i < 4; ++i, v -= GW)
          total[r] += f[a][i] * (f[b][0] * v[0] + f[b][1] * v[-1] + f[b][2] * v[-2] + f[b][3] * v[-3]);
      }
    }
  }
  for (int r = 0; r < H / R; ++r) {
    const int row = top + threadIdx.y + r * R, column = left + threadIdx.x;
    if (row < rows && column < columns) out[(size_t)row * columns + column] = total[r];
  }
}
"""


def shrink(weighting: Weighting, sources: Sequence[Array], unit: float, variance: Array) -> Array:
    x, guide = cupy.ascontiguousarray(sources[0]), cupy.ascontiguousarray(sources[-1])
    out, number, (rows, columns) = cupy.empty_like(x), x.dtype.type, x.shape
    local = x if variance is None else cupy.ascontiguousarray(variance)
    units = [number(1 / (unit * p)) for p in weighting.parameters[0][1:]]
    _kernel(x.dtype, len(sources), variance is not None)(
        (-(-rows // HEIGHT) * -(-columns // WIDTH),),
        (WIDTH, THREAD_ROWS),
        (
            x,
            guide,
            local,
            out,
            np.int32(rows),
            np.int32(columns),
            number(weighting.mix[-1]),
            *units,
        ),
    )
    return out


@functools.cache
def _kernel(dtype: np.dtype, sources: int, variance: bool) -> cupy.RawKernel:
    rows = (", ".join(f"T({value!r})" for value in row) for row in filter_bank(4).tolist())
    definitions = {
        "T": "float" if dtype == np.float32 else "double",
        "W": WIDTH,
        "H": HEIGHT,
        "R": THREAD_ROWS,
        "SOURCES": sources,
        "VARIANCE": int(variance),
        "BANK": "{{" + "}, {".join(rows) + "}}",
        "PARAMETERS": ", ".join(f"T p{band}" for band in range(1, 16)),
        "UNITS": "{T(0), " + ", ".join(f"p{band}" for band in range(1, 16)) + "}",
    }
    head = "".join(f"#define {name} {value}\n" for name, value in definitions.items())
    return cupy.RawKernel(head + SOURCE, "fk_texture")
