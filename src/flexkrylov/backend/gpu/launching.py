"""What our kernels share: the shape of a launch, C types, and totals over a whole grid."""

from __future__ import annotations

import threading
from typing import Any

import cupy
import numpy as np

#: The threads of a block. Each takes this many elements, so that their loads overlap: with one
#: element a thread, a card reaches little more than half of its bandwidth.
BLOCK, EACH = 256, 4
#: The blocks that fill a large card. A total is taken by no more.
MAX_BLOCKS = 1024
#: Our kernels count in 32 bits, which a card is much faster at. Larger arrays go to their twins.
MAX_SIZE = 2**31 - 1
#: The most rows in the grid of a total, and the bytes for the partial totals of all its blocks.
MAX_ROWS, PARTIAL_BYTES = 1 << 13, 1 << 20

#: For each kind of total, the total of nothing and that of `a` and `b`. A NaN comes through.
TOTALS = {
    "sum": ("T(0)", "a + b"),
    "max": ("T(__int_as_float(0xff800000))", "a > b || a != a ? a : b"),
    "min": ("T(__int_as_float(0x7f800000))", "a < b || a != a ? a : b"),
}

OVER_GRID = """
struct Workspace { unsigned tickets[MAX_ROWS]; T partials[1]; };

// A warp takes the total of each of 8 values at a time.
template <int C> __device__ void over_block(T (&values)[C], T* totals, int stride) {
  __shared__ T each[C < 8 ? C : 8][BLOCK];
  const int warp = threadIdx.x / 32, lane = threadIdx.x % 32;
  #pragma unroll
  for (int first = 0; first < C; first += 8) {
    #pragma unroll
    for (int c = first; c < C && c < first + 8; c++) each[c - first][threadIdx.x] = values[c];
    __syncthreads();
    if (first + warp < C) {
      T total = each[warp][lane];
      for (int k = 32; k < BLOCK; k += 32) total = both(total, each[warp][k + lane]);
      each[warp][lane] = total;
    }
    __syncthreads();
    if (first + warp < C && lane == 0) {
      T total = each[warp][0];
      for (int k = 1; k < 32; k++) total = both(total, each[warp][k]);
      totals[(first + warp) * stride] = total;
    }
    __syncthreads();
  }
}

// The last block of a row of the grid to get here returns the row's totals, and the others null.
// It adds them in a fixed order, so they do not depend on which block that is.
template <int C> __device__ const T* over_grid(T (&values)[C], Workspace* workspace) {
  __shared__ T totals[C];
  __shared__ bool is_last;
  if (gridDim.x > 1) {
    T* partials = workspace->partials + blockIdx.y * gridDim.x * C;
    over_block(values, partials + blockIdx.x, gridDim.x);
    __threadfence();
    __syncthreads();
    if (threadIdx.x == 0) is_last = atomicAdd(workspace->tickets + blockIdx.y, 1u) == gridDim.x - 1;
    __syncthreads();
    if (!is_last) return nullptr;
    __threadfence();
    if (threadIdx.x == 0) workspace->tickets[blockIdx.y] = 0;
    #pragma unroll
    for (int c = 0; c < C; c++) {
      values[c] = NONE;
      for (int b = threadIdx.x; b < gridDim.x; b += BLOCK)
        values[c] = both(values[c], ((volatile T*)partials)[c * gridDim.x + b]);
    }
  }
  over_block(values, totals, 1);
  return totals;
}
"""

_INTEGERS = {1: "char", 2: "short", 4: "int", 8: "long long"}
_workspaces: dict[tuple[int, int, int], int] = {}


def c_type(dtype: np.dtype[Any]) -> str:
    """Return the name that `dtype` has after the `preamble`."""
    if dtype.kind == "c":
        return f"Pair<{c_type(np.finfo(dtype).dtype)}>"
    if dtype.kind in "iu":
        return f"{'un' * (dtype.kind == 'u')}signed {_INTEGERS[dtype.itemsize]}"
    return {"?": "bool", "f": "float", "d": "double"}[dtype.char]


def preamble(real: np.dtype[Any], total: str = "") -> str:
    """Return the start of a source, in which `T` is `real`. It includes none of CuPy's headers.

    With a kind of `total` it defines `NONE`, `both(a, b)` and `over_grid`.
    """
    code = (
        f"typedef {c_type(real)} T;\n"
        f"constexpr int BLOCK = {BLOCK}, EACH = {EACH}, MAX_ROWS = {MAX_ROWS};\n"
        "template <class R> struct alignas(2 * sizeof(R)) Pair { R real, imag; };\n"
    )
    if not total:
        return code
    none, both = TOTALS[total]
    code += f"#define NONE {none}\n__device__ inline T both(T a, T b) {{ return {both}; }}"
    return code + OVER_GRID


def blocks_for(size: int) -> int:
    """Return the number of blocks that take `size` elements in one round."""
    return -(-size // (BLOCK * EACH))


def workspace() -> int:
    """Return the address of the `Workspace` of the current stream, whose kernels take turns."""
    stream = cupy.cuda.get_current_stream()
    thread = threading.get_ident() if stream.ptr == cupy.cuda.runtime.streamPerThread else 0
    key = cupy.cuda.runtime.getDevice(), stream.ptr, thread
    if key not in _workspaces:
        _workspaces.setdefault(key, _new_workspace(stream))
    return _workspaces[key]


def _new_workspace(stream: cupy.cuda.Stream) -> int:
    """Return memory that is kept for good. In the pool, it could hold on to a large block."""
    runtime, size = cupy.cuda.runtime, 4 * MAX_ROWS + PARTIAL_BYTES
    try:
        address = runtime.malloc(size)
    except runtime.CUDARuntimeError:
        cupy.get_default_memory_pool().free_all_blocks()
        address = runtime.malloc(size)
    runtime.memsetAsync(address, 0, 4 * MAX_ROWS, stream.ptr)
    return int(address)
