"""The choice between the plain, numba and CuPy kernels."""

from __future__ import annotations

import functools
import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from .arrays import Array, is_cupy, is_numpy

#: Below this many elements NumPy is as quick as a compiled kernel, and needs no import of numba.
MIN_COMPILED_SIZE = 1 << 14

_compile_from: ContextVar[int] = ContextVar("compile_from", default=MIN_COMPILED_SIZE)
_quick_start = ContextVar("quick_start", default=False)


@contextmanager
def compile_from(size: int) -> Iterator[None]:
    """Inside this block, use numba for NumPy arrays of at least `size` elements."""
    token = _compile_from.set(size)
    try:
        yield
    finally:
        _compile_from.reset(token)


@contextmanager
def quick_start() -> Iterator[None]:
    """Inside this block use NumPy alone, for a job too brief to pay for importing any more."""
    token = _quick_start.set(True)
    try:
        yield
    finally:
        _quick_start.reset(token)


def starts_quickly() -> bool:
    """Say whether this is inside `quick_start`."""
    return _quick_start.get()


def is_compiled(x: Array) -> bool:
    """Say whether numba's kernels serve `x`."""
    return (
        is_numpy(x)
        and x.dtype.char in "fd"
        and x.size >= _compile_from.get()
        and not _quick_start.get()
    )


def kernels(job: str, x: Array) -> Any:
    """Return the module that does `job` (such as "vectors") best for `x`."""
    if is_cupy(x):
        family = "cuda"
    elif is_compiled(x):
        family = "cpu"
    else:
        family = "plain"
    return _module(family, job)


@functools.cache
def _module(family: str, job: str) -> Any:
    return importlib.import_module(f"{__package__}.{family}.{job}")
