"""Element-wise formulas that are written once, and pass over memory once on each device."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from .dispatch import kernels


def fused(formula: Callable[..., Any]) -> Callable[..., Any]:
    """Turn `formula(m, *arguments)` into a function of the arguments.

    They are numbers and arrays of one precision, which broadcast to the first, an array. The
    formula may use arithmetic, < and >, and `maximum`, `minimum`, `sqrt` and `where` of `m`. Complex
    arrays may be added and multiplied, and have `m.conj` and `m.power`, which is |z|². The
    formula returns a new array, or a tuple of them.
    """

    @functools.wraps(formula)
    def apply(*arguments: Any) -> Any:
        return kernels("fusion", arguments[0]).apply(formula, arguments)

    return apply
