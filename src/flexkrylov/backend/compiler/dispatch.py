"""The choice between the plain, CPU and CUDA kernels."""

from __future__ import annotations

import functools
import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from ..arrays import Array, is_cupy, is_numpy
from .cpu import jit

#: Below this many elements NumPy is as quick as a compiled kernel.
MIN_COMPILED_SIZE = 1 << 14

_COMPILED_DTYPES = frozenset(map(np.dtype, "fdFD"))  # In this machine's byte order.
_compile_from: ContextVar[int] = ContextVar("compile_from", default=MIN_COMPILED_SIZE)
compiled_from = _compile_from.get


@contextmanager
def compile_from(size: int) -> Iterator[None]:
    """Inside this block, compile kernels for NumPy arrays of at least `size` elements."""
    token = _compile_from.set(size)
    try:
        yield
    finally:
        _compile_from.reset(token)


def is_compiled(x: Array, size: int | None = None) -> bool:
    """Say whether compiled kernels serve `x`, or an array like it that has `size` elements."""
    worthwhile = (
        is_numpy(x) and x.dtype in _COMPILED_DTYPES and (size or x.size) >= _compile_from.get()
    )
    return worthwhile and jit.is_usable()


def kernels(job: str, x: Array) -> Any:
    """Return the module that does `job`, "fusion" or "stencils", best for `x`."""
    return _module("cuda" if is_cupy(x) else "cpu" if is_compiled(x) else "plain", job)


@functools.cache
def _module(family: str, job: str) -> Any:
    return importlib.import_module(f"{__package__}.{family}.{job}")
