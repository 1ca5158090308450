"""Short vectors as one, in one launch. CuPy's own concatenation has a launch for each."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

import cupy

from ..arrays import Array

#: Beyond this many vectors, a kernel for each count is not worth compiling.
MAX_COUNT = 12


def joined(vectors: Sequence[Array]) -> Array:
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
