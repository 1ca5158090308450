"""A basis of real vectors on a card, with the two reads of the basis that `cpu` explains.

The kernels are given the newest vector, and a table of the others' addresses. In 16 bits those are
whole numbers as in `half`, and the table has their units too. A pass leaves its numbers in a record
on the card, so it does not wait. They are the squared norm of what is left, two scalars of the
caller's, the coefficients, and the newest vector's inner products with all.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from typing import Any

import cupy
import numpy as np

from ...errors import InputValueError
from ..arrays import Array, Scalar, fetch, to_host
from ..compiler.cuda import reductions
from ..gpu.launching import BLOCK, MAX_BLOCKS, MAX_ROWS, blocks_for, preamble, workspace
from ..gpu.trials import tried
from ..vectors import scale
from . import MAX_CANCELLATION, Basis, Coefficients, Remainder, Storage, half, plain

#: A block of the projection sums for this many rows.
GROUP = 8
#: The table has room for so many more vectors whenever it is made anew.
ROOM = 256


SOURCE = """
struct Entry { const Stored* row; double unit; };
__device__ T unit_of(const Entry& entry) { return sizeof(Stored) == 2 ? T(entry.unit) : T(1); }

// The inner products of each row with w, and then with `other`.
extern "C" __global__ void fk_project(
    const Entry* __restrict__ table, const T* __restrict__ w, T* __restrict__ sums,
    const T* __restrict__ other, const T* __restrict__ newest, Workspace* workspace, int count,
    long long n) {
  const int first = blockIdx.y * GROUP, earlier = count - 1 - first;
  const Stored* rows[GROUP];
  T values[2 * GROUP] = {};
  #pragma unroll
  for (int j = 0; j < GROUP; j++) rows[j] = j < earlier ? table[first + j].row : nullptr;
  #pragma unroll 2
  for (long long i = blockIdx.x * BLOCK + threadIdx.x; i < n; i += gridDim.x * BLOCK) {
    const T a = w[i], b = other[i], last = earlier < GROUP ? newest[i] : T(0);
    #pragma unroll
    for (int j = 0; j < GROUP; j++) {
      const T x = j < earlier ? T(__ldg(rows[j] + i)) : last;
      values[j] += x * a;
      values[GROUP + j] += x * b;
    }
  }
  const T* totals = over_grid(values, workspace);
  const int j = first + threadIdx.x % GROUP;
  if (totals && threadIdx.x < 2 * GROUP && j < count)
    sums[threadIdx.x / GROUP * count + j] =
        totals[threadIdx.x] * (j < count - 1 ? unit_of(table[j]) : T(1));
}

struct Column {
  T along, defect;
  __device__ void add(const T* h, const T* defects, int j, T x) {
    along += h[j] * x;
    defect += defects[j] * x;
  }
};

// With no `record`, out = a w + Σ h[j] row[j]. With one, h is what `fk_project` gave: the newest
// vector is corrected, and out is what is left of w. It also enters the newest in the table.
extern "C" __global__ void fk_update(
    Entry* table, const T* w, T* out, T* newest, const T* __restrict__ h, const T* a, T* record,
    const T* first, const T* second, Workspace* workspace, int count, long long n) {
  if (sizeof(Stored) > 2 && blockIdx.x + threadIdx.x == 0) table[count - 1].row = (Stored*)newest;
  const T* defects = record ? h + count : h;
  T last = h[count - 1], square[1] = {};
  if (record) for (int j = 0; j < count - 1; j++) last -= defects[j] * h[j];
  const long long apart = gridDim.x * EACH * BLOCK;
  for (long long start = blockIdx.x * EACH * BLOCK + threadIdx.x; start < n; start += apart) {
    Column columns[EACH] = {};
    long long at[EACH];
    T given[EACH], top[EACH];
    #pragma unroll
    for (int k = 0; k < EACH; k++) {
      at[k] = start + k * BLOCK < n ? start + k * BLOCK : start;
      given[k] = w[at[k]];
      top[k] = newest[at[k]];
    }
    #pragma unroll 4
    for (int j = 0; j < count - 1; j++) {
      const Entry entry = table[j];
      #pragma unroll
      for (int k = 0; k < EACH; k++)
        columns[k].add(h, defects, j, unit_of(entry) * T(__ldg(entry.row + at[k])));
    }
    #pragma unroll
    for (int k = 0; k < EACH; k++) {
      if (start + k * BLOCK >= n) break;
      if (record) newest[at[k]] = top[k] -= columns[k].defect;
      const T sum = columns[k].along + last * top[k];
      const T x = out[at[k]] = record ? given[k] - sum : *a * given[k] + sum;
      square[0] += x * x;
    }
  }
  const T* total = record ? over_grid(square, workspace) : nullptr;
  if (!total) return;
  for (int j = threadIdx.x; j < 2 * count; j += BLOCK) record[3 + j] = j == count - 1 ? last : h[j];
  if (threadIdx.x) return;
  record[0] = *total;
  record[1] = first ? *first : T(0);
  record[2] = second ? *second : T(0);
}

extern "C" __global__ void fk_pack(
    Entry* entry, const T* __restrict__ x, Stored* __restrict__ out, const T* peak, long long n) {
  const T unit = *peak / LARGEST > 0 ? *peak / LARGEST : T(1);
  if (blockIdx.x + threadIdx.x == 0) *entry = Entry{out, unit};
  #pragma unroll
  for (int k = 0; k < EACH; k++) {
    const long long i = min(((long long)blockIdx.x * EACH + k) * BLOCK + threadIdx.x, n - 1);
    out[i] = Stored(rint(x[i] / unit));
  }
}
"""


class _Kernels:
    def __init__(self, dtype: np.dtype[Any], is_half: bool) -> None:
        self._dtype, self._is_half = dtype, is_half
        code = (
            f"{preamble(dtype, 'sum')}typedef {'short' if is_half else 'T'} Stored;\n"
            f"constexpr int GROUP = {GROUP}, LARGEST = {half.LARGEST};{SOURCE}"
        )
        self.kernels = [
            cupy.RawKernel(code, f"fk_{name}") for name in ("project", "update", "pack")
        ]
        self.project, self.update, self.pack = self.kernels

    def trial(self, rng: np.random.Generator) -> Iterator[tuple[Array, np.ndarray]]:
        """Build a basis of two groups, whose last vector needs a second pass."""
        storage = Storage(half=self._is_half)
        ours, twin = Rows(storage, self), (half if self._is_half else plain).Rows(storage)
        vectors = rng.normal(size=(GROUP + 3, 1100)).astype(self._dtype)
        vectors[-1] += 2 * MAX_CANCELLATION * vectors[0]
        vectors[0] /= np.linalg.norm(vectors[0])
        ours.append(cupy.asarray(vectors[0]))
        twin.append(vectors[0].copy())
        for w in vectors[1:]:
            found = ours._block_gram_schmidt(cupy.asarray(w), ())
            expected = twin._block_gram_schmidt(w, ())
            yield found.vector, expected.vector
            yield found.coefficients.astype(self._dtype), expected.coefficients
            ours.append(found.vector, 1 / found.norm)
            twin.append(expected.vector, 1 / expected.norm)
        y = rng.normal(size=len(ours))
        yield ours.expand(y, 0.1, cupy.asarray(w)), twin.expand(y, 0.1, w)


_kernels = tried("basis")(_Kernels)


def rows(storage: Storage, like: Array) -> Rows | None:
    """Return an empty basis for vectors such as `like`, unless its kernels fail their trial."""
    kernels = _kernels(like.dtype, storage.half)
    return Rows(storage, kernels) if kernels else None


class Rows(Basis):
    """Each vector keeps the memory that it came in, so growing copies nothing."""

    def __init__(self, storage: Storage, kernels: _Kernels) -> None:
        super().__init__(storage)
        self._kernels, self._rows = kernels, deque[Array](maxlen=storage.window)
        #: A row for each vector and for some to come, which is an `Entry` of the kernels.
        self._table = cupy.empty((ROOM, 2), np.uint64)
        self._newest_is_entered = False

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: int) -> Array:
        if (row := self._rows[index]).dtype != np.int16:
            return row
        unit = self._table[index % len(self), 1:].view(float)
        return scale(unit, row.astype(self._rows[-1].dtype))

    def append(self, x: Array, factor: Scalar = 1.0) -> None:
        if len(self) == GROUP * MAX_ROWS:
            raise InputValueError(f"a GPU holds at most {len(self)} basis vectors; pass a window")
        if self._rows and not self._newest_is_entered:
            self._enter_newest()
        if len(self) == self.storage.window:
            self._rows.popleft()
            self._table = self._table[1:]
        if len(self) == len(self._table):
            self._table, full = cupy.empty((len(self) + ROOM, 2), np.uint64), self._table
            self._table[: len(self)] = full
        is_one = not isinstance(factor, cupy.ndarray) and factor == 1
        self._rows.append(cupy.ascontiguousarray(x) if is_one else scale(factor, x))
        self._newest_is_entered = False

    def _enter_newest(self) -> None:
        x, entry = self._rows[-1], self._table[len(self) - 1]
        if not self.storage.half:
            entry.set(np.array([x.data.ptr, 0], np.uint64), cupy.cuda.get_current_stream())
            return
        self._rows[-1] = packed = cupy.empty(x.size, np.int16)
        arguments = entry, x, packed, reductions.largest_size(x), x.size
        self._kernels.pack((blocks_for(x.size),), (BLOCK,), arguments)

    def expand(self, y: Coefficients, a: Scalar, x: Array) -> Array:
        """As in the base class; but `y` and `a` may both be on the card."""
        if not len(y):
            return scale(a, x)
        if not isinstance(y, cupy.ndarray):
            y = cupy.asarray(np.array([*y, *[0] * (len(self) - len(y)), a], x.dtype))
            a = y[-1]
        out = cupy.empty(x.size, x.dtype)
        self._update(cupy.ascontiguousarray(x), out, y, a=a)
        return out

    def products(self, *columns: Array) -> np.ndarray:
        vectors = [cupy.ascontiguousarray(w, self._rows[-1].dtype) for w in columns]
        pairs = zip(vectors[::2], [*vectors[1::2], vectors[-1]], strict=False)
        sums = fetch(*(self._project(*pair) for pair in pairs))
        return np.reshape(sums, (-1, len(self)))[: len(columns)]

    def _block_gram_schmidt(self, w: Array, scalars: tuple[Scalar, ...]) -> Remainder:
        out, record = self.one_pass(w, scalars)
        first = self.remainder(out, to_host(record))
        first = first._replace(scalars=first.scalars[: len(scalars)])
        if not first.has_cancelled:
            return first
        out, record = self.one_pass(out, ())
        second = self.remainder(out, to_host(record))
        return Remainder(out, first.coefficients + second.coefficients, second.norm, first.scalars)

    def one_pass(self, w: Array, scalars: tuple[Scalar, ...]) -> tuple[Array, Array]:
        """Return what is left of `w`, and the record. The newest vector gets its second pass."""
        w = cupy.ascontiguousarray(w, (newest := self._rows[-1]).dtype)
        out, record = cupy.empty(w.size, w.dtype), cupy.empty(3 + 2 * len(self), w.dtype)
        self._update(w, out, self._project(w, newest), record=record, scalars=scalars)
        return out, record

    def remainder(self, vector: Array, record: np.ndarray) -> Remainder:
        """Return what a `record` says, which has come to the host."""
        (square, *scalars), (h, defects) = record[:3].tolist(), record[3:].reshape(2, -1)
        if self.storage.half:
            self.storage.losses.append(float(abs(defects[:-1]).max(initial=0)))
        return Remainder(vector, h.astype(float), square**0.5, scalars)

    def drop(self, count: int) -> None:
        for _ in range(count):
            self._rows.pop()
        self._newest_is_entered = False

    def _project(self, w: Array, other: Array) -> Array:
        count, groups = len(self), -(-len(self) // GROUP)
        sums = cupy.empty(2 * count, w.dtype)
        grid = min(blocks_for(w.size), max(MAX_BLOCKS // groups, 1)), groups
        vectors = self._table, w, sums, other, self._rows[-1]
        self._kernels.project(grid, (BLOCK,), (*vectors, workspace(), np.int32(count), w.size))
        return sums

    def _update(
        self, w: Array, out: Array, h: Array, *, a: Array = None, record: Array = None,
        scalars: tuple[Scalar, ...] = (),
    ) -> None:  # fmt: skip
        vectors = self._table, w, out, self._rows[-1], h, a, record, *(*scalars, None, None)[:2]
        grid = (min(blocks_for(w.size), 4 * MAX_BLOCKS),)
        self._kernels.update(grid, (BLOCK,), (*vectors, workspace(), np.int32(len(self)), w.size))
        self._newest_is_entered = not self.storage.half
