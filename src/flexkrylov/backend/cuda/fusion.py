"""A formula of `backend.fusion` as one kernel: it is run on terms that write themselves as C."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import cupy


def _term(pattern: str) -> Callable[..., Term]:
    def build(*operands: object) -> Term:
        return Term(
            pattern.format(*(x.code if isinstance(x, Term) else f"T({x!r})" for x in operands))
        )

    return build


class Term:
    """An expression in C. The class also serves as the formula's namespace."""

    def __init__(self, code: str) -> None:
        self.code = code

    __add__, __radd__ = _term("({0} + {1})"), _term("({1} + {0})")
    __sub__, __rsub__ = _term("({0} - {1})"), _term("({1} - {0})")
    __mul__, __rmul__ = _term("({0} * {1})"), _term("({1} * {0})")
    __truediv__, __rtruediv__ = _term("({0} / {1})"), _term("({1} / {0})")
    __lt__, __le__ = _term("({0} < {1})"), _term("({0} <= {1})")
    __gt__, __ge__ = _term("({0} > {1})"), _term("({0} >= {1})")
    __neg__, __abs__ = _term("(-{0})"), _term("fabs({0})")
    __pow__, __and__ = _term("pow({0}, {1})"), _term("({0} && {1})")
    maximum, minimum = _term("fmax({0}, {1})"), _term("fmin({0}, {1})")
    sqrt, where = _term("sqrt({0})"), _term("({0} ? {1} : {2})")


@functools.cache
def _kernel(formula: Callable[..., Any], count: int) -> cupy.ElementwiseKernel:
    found = formula(Term, *(Term(f"a{i}") for i in range(count)))
    terms = found if isinstance(found, tuple) else (found,)
    return cupy.ElementwiseKernel(
        ", ".join(f"T a{i}" for i in range(count)),
        ", ".join(f"T r{i}" for i in range(len(terms))),
        "\n".join(f"r{i} = {term.code};" for i, term in enumerate(terms)),
        "fk_" + formula.__name__.strip("_"),
    )


def apply(formula: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    number = arguments[0].dtype.type
    operands = (a if isinstance(a, cupy.ndarray) else number(a) for a in arguments)
    return _kernel(formula, len(arguments))(*operands)
