"""Short CuPy vectors as one, in one launch. Its own concatenation has a launch for each."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

import cupy

#: Beyond this many vectors, a kernel for each count is not worth compiling.
MAX_COUNT = 12


def joined(vectors: Sequence[cupy.ndarray]) -> cupy.ndarray:
    """Return `vectors`, which have one dtype, one after the other."""
    if len(vectors) > MAX_COUNT:
        return cupy.concatenate(vectors)
    *starts, size = itertools.accumulate((x.size for x in vectors), initial=0)
    return _kernel(len(vectors))(*vectors, *starts, cupy.empty(size, vectors[0].dtype))


@functools.cache
def _kernel(count: int) -> cupy.ElementwiseKernel:
    numbers = range(count)
    parameters = [f"raw T x{n}" for n in numbers] + [f"int64 start{n}" for n in numbers]
    code = " else ".join(f"if (i >= start{n}) y = x{n}[i - start{n}];" for n in reversed(numbers))
    return cupy.ElementwiseKernel(", ".join(parameters), "T y", code, "fk_joined")
