"""The choice between the plain, numba and CuPy kernels."""

from __future__ import annotations

import importlib
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from .arrays import Array, is_cupy, is_numpy

#: Below this many elements NumPy is as quick as a compiled kernel, and needs no import of numba.
MIN_COMPILED_SIZE = 1 << 14

_compile_from: ContextVar[int] = ContextVar("compile_from", default=MIN_COMPILED_SIZE)


@contextmanager
def compile_from(size: int) -> Iterator[None]:
    """Inside this block, use numba for NumPy arrays of at least `size` elements."""
    token = _compile_from.set(size)
    try:
        yield
    finally:
        _compile_from.reset(token)


def starts_quickly() -> bool:
    """Say whether compiled kernels are ruled out, for a job too brief to pay for any import."""
    return _compile_from.get() == sys.maxsize


def kernels(job: str, x: Array) -> Any:
    """Return the module that does `job` ("vectors", "basis" or "frames") best for `x`."""
    if is_cupy(x):
        family = "cuda"
    elif is_numpy(x) and x.dtype.char in "fd" and math.prod(x.shape) >= _compile_from.get():
        family = "cpu"
    else:
        family = "plain"
    return importlib.import_module(f"{__package__}.{family}.{job}")
