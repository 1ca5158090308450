"""Element-wise formulas that are written once, and pass over memory once on each device."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import card_module, is_cupy
from .dispatch import compiled_from, kernels
from .plain.fusion import Namespace

_NUMPY = Namespace(np.empty(0))


def fused(formula: Callable[..., Any]) -> Callable[..., Any]:
    """Turn `formula(m, *arguments)` into a function of the arguments.

    They are numbers and arrays of one precision, which broadcast to the first, an array. The
    formula may use arithmetic, <, >, and `maximum`, `minimum`, `sqrt` and `where` of `m`. Complex
    arrays may be added and multiplied, and have `m.conj` and `m.abs2`, which is |z|². The
    formula returns a new array, or a tuple of them. The first argument may be a named tuple of
    such arguments.
    """

    @functools.wraps(formula)
    def apply(*arguments: Any) -> Any:
        first = arguments[0]
        if type(first) is np.ndarray and first.size < compiled_from():
            return formula(_NUMPY, *arguments)  # On a short vector, every call counts.
        if is_cupy(first):
            return card_module("compiler.cuda.fusion").apply(formula, arguments)
        if isinstance(first, tuple):
            return _flattened(formula, type(first))(*first, *arguments[1:])
        return kernels("fusion", first).apply(formula, arguments)

    return apply


@functools.cache
def _flattened(formula: Callable[..., Any], kind: Any) -> Callable[..., Any]:
    """Return the kernel that takes the fields of the named tuple `kind` one by one."""
    count = len(kind._fields)

    @functools.wraps(formula)
    def flat(m: Any, *arguments: Any) -> Any:
        return formula(m, kind(*arguments[:count]), *arguments[count:])

    return fused(flat)
