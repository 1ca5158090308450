"""Vectors one after the other, in one launch: CuPy's own concatenation has a launch for each."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import cupy
import numpy as np

from ..arrays import Array
from .launching import BLOCK, MAX_SIZE, blocks_for, c_type, preamble
from .trials import tried

#: A kernel takes 4 vectors or this many, of which the last ones may be empty.
COUNT = 12

SOURCE = """
extern "C" __global__ void fk_joined({parameters}, {type}* __restrict__ out) {{
  #pragma unroll
  for (int k = 0; k < EACH; k++) {{
    const int i = min((blockIdx.x * EACH + k) * BLOCK + threadIdx.x, unsigned({size} - 1));
    out[i] = *({places} nullptr);
  }}
}}
"""


class _Joining:
    def __init__(self, dtype: np.dtype[Any], count: int) -> None:
        name, self._dtype, self._count = c_type(dtype), dtype, count
        source = SOURCE.format(
            type=name,
            parameters=", ".join(
                [f"const {name}* __restrict__ x{n}" for n in range(count)]
                + [f"long long end{n}" for n in range(count)]
            ),
            size=f"end{count - 1}",
            places=" ".join(
                f"i < end{n} ? x{n} + (i - {f'end{n - 1}' if n else 0}) :" for n in range(count)
            ),
        )
        self.kernels = [cupy.RawKernel(preamble(np.dtype("f")) + source, "fk_joined")]

    def __call__(self, parts: Sequence[Array], ends: list[int]) -> Array:
        spare, out = self._count - len(parts), cupy.ndarray((ends[-1],), self._dtype)
        operands = *map(cupy.ascontiguousarray, parts), *[None] * spare, *ends, *ends[-1:] * spare
        self.kernels[0]((blocks_for(out.size),), (BLOCK,), (*operands, out))
        return out

    def trial(self, rng: np.random.Generator) -> Iterator[tuple[Array, np.ndarray]]:
        parts = [rng.uniform(0, 99, 1 + 350 * n).astype(self._dtype) for n in range(self._count)]
        ends = np.cumsum([x.size for x in parts]).tolist()
        yield self(list(map(cupy.asarray, parts)), ends), np.concatenate(parts)


_joining = tried("copies")(_Joining)


def joined(parts: Sequence[Array]) -> Array:
    """Return the entries of `parts`, which have one dtype, as one vector."""
    if len(parts) > COUNT:
        return joined([joined(parts[n : n + COUNT]) for n in range(0, len(parts), COUNT)])
    ends, count = (
        list(itertools.accumulate([x.size for x in parts])),
        4 if len(parts) <= 4 else COUNT,
    )
    fits = 0 < ends[-1] <= MAX_SIZE and parts[0].dtype != np.float16
    if fits and (join := _joining(parts[0].dtype, count)):
        return join(parts, ends)
    return cupy.concatenate([x.ravel() for x in parts])
