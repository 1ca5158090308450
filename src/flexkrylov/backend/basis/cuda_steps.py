"""The scalars of FaFLSQR's steps, worked out on the card so that no step waits for the host.

One thread does what `Rotations.push` and the divisions around it do on the host, in float64. It
checks nothing: a division by 0 gives 0, and the host finds the breakdown when it looks.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import cupy
import numpy as np

from ..arrays import Array, Scalar, fetch
from ..gpu.launching import preamble
from ..gpu.trials import tried
from . import Basis, Factors, Remainder
from .cuda import Rows

SOURCE = """
__device__ double over(double a, double b) { return b > 0 ? a / b : 0; }

// `record` is that of a pass against k + 1 vectors, with α² as its first scalar. A state is φ, and
// the cosine and the sine of each rotation.
extern "C" __global__ void fk_rotate(
    const T* __restrict__ record, const double* __restrict__ before, double* __restrict__ after,
    T* __restrict__ factors, int k) {
  const T* h = record + 3;
  double g = h[0];
  for (int i = 0; i < k; i++) {
    const double c = after[2 * i + 1] = before[2 * i + 1], s = after[2 * i + 2] = before[2 * i + 2];
    factors[i] = c * g + s * h[i + 1];
    g = c * h[i + 1] - s * g;
  }
  const double beta = sqrt(double(record[0])), alpha = sqrt(double(record[1]));
  const double inverse = over(1, sqrt(g * g + beta * beta));
  for (int i = 0; i < k; i++) factors[i] *= -inverse;
  const double c = after[2 * k + 1] = g * inverse, s = after[2 * k + 2] = beta * inverse;
  after[0] = -s * before[0];
  factors[k] = inverse;
  factors[k + 1] = c * before[0];
  factors[k + 2] = over(1, beta);
  factors[k + 3] = over(beta, alpha);
}
"""


class _Rotate:
    def __init__(self, dtype: np.dtype[Any]) -> None:
        self._dtype, self.kernels = dtype, [cupy.RawKernel(preamble(dtype) + SOURCE, "fk_rotate")]

    def __call__(self, record: Array, state: Array) -> tuple[Factors, Array]:
        k = state.size // 2
        after, out = cupy.empty(state.size + 2, float), cupy.empty(k + 4, self._dtype)
        self.kernels[0]((1,), (1,), (record, state, after, out, np.int32(k)))
        return Factors(out[:k], out[k], out[k + 1], out[k + 2], out[k + 3]), after

    def trial(self, rng: np.random.Generator) -> Iterator[tuple[Array, np.ndarray]]:
        """With Z = I, the steps must solve min ‖β₁ e₁ − N y‖."""
        N = np.triu(rng.uniform(1, 2, (5, 4)) + 2 * np.eye(5, 4), -1)
        state, D, x = cupy.asarray([3.0]), np.eye(4), np.zeros(4)
        for k, (*n, beta) in enumerate(column[: k + 2] for k, column in enumerate(N.T)):
            factors, state = self(cupy.asarray([beta**2, 4, 0, *n], self._dtype), state)
            on_d, on_z, f, to_u, to_v = map(cupy.asnumpy, factors)
            D[k] = on_z * D[k] + on_d @ D[:k]
            x += f * D[k]
            yield np.array([to_u, to_v]), np.array([1 / beta, beta / 2])
        yield x.astype(self._dtype), np.linalg.lstsq(N, 3 * np.eye(5)[0])[0]


_rotate = tried("steps")(_Rotate)


class Steps:
    """Those of one cycle, which has the basis `U`."""

    def __init__(self, U: Rows, rotate: _Rotate) -> None:
        self._U, self._rotate, self._records = U, rotate, list[Array]()

    def begin(self, state: list[float]) -> None:
        """Go on from the host's `Rotations.numbers`."""
        self._state = cupy.asarray(np.array(state, float))

    def take(self, Az: Array, zv: Scalar, vv: Scalar) -> tuple[Array, Factors]:
        """Return what one pass of Gram-Schmidt leaves of `Az`, and the step's factors."""
        rest, record = self._U.one_pass(Az, (zv, vv))
        self._records.append(record)
        factors, self._state = self._rotate(record, self._state)
        return rest, factors

    def look(self) -> list[Remainder]:
        """Wait for the card; return the numbers of each step since the last look."""
        records, self._records = fetch(*self._records), []
        return [self._U.remainder(None, record) for record in records]


def steps(U: Basis) -> Steps | None:
    """Return the steps of a cycle, if `U` keeps its vectors whole and the kernels are trusted."""
    storage = U.storage
    if not isinstance(U, Rows) or storage.half or storage.window:
        return None
    rotate = _rotate(U[0].dtype) if storage.orthogonalization == "block" else None
    return Steps(U, rotate) if rotate else None
