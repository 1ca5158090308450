"""The array API for CuPy: that of array-api-compat, with our reductions and fewer wrappers."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from types import ModuleType

import array_api_compat.cupy
import cupy

from ...arrays import Array
from ...gpu.joining import joined
from . import reductions


def _concat(arrays: Sequence[Array], /, *, axis: int = 0) -> Array:
    first, *rest = arrays
    if axis or any((x.dtype, x.shape[1:]) != (first.dtype, first.shape[1:]) for x in rest):
        return cupy.concatenate(arrays, axis)
    return joined(arrays).reshape(sum(map(len, arrays)), *first.shape[1:])


xp = ModuleType("cupy")
vars(xp).update(
    {
        name: value
        for name, value in vars(array_api_compat.cupy).items()
        if "__array" in name or name[0] != "_"
    },
    **{name: partial(reductions.reduced, name) for name in ("sum", "mean", "max", "min")},
    **{name: partial(reductions.counted, name) for name in ("any", "all", "count_nonzero")},
    reshape=cupy.ndarray.reshape,
    concat=_concat,
)
