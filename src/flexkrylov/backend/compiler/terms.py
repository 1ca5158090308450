"""Formulas as data: what a kernel's Python function computes, recorded for a compiler."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable
from typing import Any

#: The operations that are Python operators. The others are methods of a namespace `m`.
OPERATORS = ("add", "sub", "mul", "truediv", "neg", "abs", "lt", "gt")


def _method(name: str, *, swapped: bool = False) -> Callable[..., Any]:
    def record(*operands: Any) -> Any:
        if any(isinstance(x, Pair) for x in operands):
            return NotImplemented
        return Term(name, *(operands[::-1] if swapped else operands))

    return record


class Term:
    """An operation on terms and numbers, or a "leaf" that a compiler knows how to read.

    The class also serves as the namespace `m` of a formula that is being recorded.
    """

    def __init__(self, operation: str, *operands: Any) -> None:
        self.operation, self.operands = operation, operands

    __add__, __radd__ = _method("add"), _method("add", swapped=True)
    __sub__, __rsub__ = _method("sub"), _method("sub", swapped=True)
    __mul__, __rmul__ = _method("mul"), _method("mul", swapped=True)
    __truediv__, __rtruediv__ = _method("truediv"), _method("truediv", swapped=True)
    __neg__, __abs__, __lt__, __gt__ = map(_method, ("neg", "abs", "lt", "gt"))
    maximum, minimum, sqrt, where = map(_method, ("maximum", "minimum", "sqrt", "where"))

    @staticmethod
    def conj(z: Pair) -> Pair:
        """Return the complex conjugate."""
        return Pair(z.real, -z.imag)

    @staticmethod
    def abs2(z: Pair | Term) -> Any:
        """Return |z|²."""
        return Term.dot(z, z)

    @staticmethod
    def dot(a: Any, b: Any) -> Any:
        """Return Re(conj(a) b), for real or complex numbers."""
        if isinstance(a, Pair) and isinstance(b, Pair):
            return a.real * b.real + a.imag * b.imag
        return getattr(a, "real", a) * getattr(b, "real", b)


class Pair:
    """A complex number whose parts are anything that has arithmetic."""

    def __init__(self, real: Any, imag: Any) -> None:
        self.real, self.imag = real, imag

    def __add__(self, other: Pair) -> Pair:
        return Pair(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Pair) -> Pair:
        return Pair(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Any) -> Pair:
        if not isinstance(other, Pair | complex):
            return Pair(self.real * other, self.imag * other)
        a, b, c, d = self.real, self.imag, other.real, other.imag
        return Pair(a * c - b * d, a * d + b * c)

    __rmul__ = __mul__


def evaluate(terms: Iterable[Term], m: Any, leaf: Callable[..., Any]) -> list[Any]:
    """Redo `terms` in the namespace `m`, on what `leaf` returns for the operands of each leaf."""
    done: dict[object, Any] = {}

    def value(term: Any) -> Any:
        if not isinstance(term, Term):
            return term
        name = term.operation
        key = term.operands if name == "leaf" else term
        if key not in done:
            function = (
                leaf if name == "leaf" else getattr(operator if name in OPERATORS else m, name)
            )
            done[key] = function(*map(value, term.operands))
        return done[key]

    return [value(term) for term in terms]


def recorded(formula: Callable[..., Any], kinds: str) -> tuple[list[Term], str, bool]:
    """Run an element-wise `formula` on arguments whose `kinds` are "r" for real, "c" for complex.

    Returns the parts of the results, their kinds, and whether they came as a tuple. A leaf's
    operands are the number of the argument, and 0 for the real part or 1 for the imaginary.
    """
    parts = [(Term("leaf", i, 0), Term("leaf", i, 1)) for i in range(len(kinds))]
    found = formula(
        Term, *(Pair(*p) if k == "c" else p[0] for p, k in zip(parts, kinds, strict=True))
    )
    results = found if isinstance(found, tuple) else (found,)
    terms = [t for z in results for t in ((z.real, z.imag) if isinstance(z, Pair) else (z,))]
    return terms, "".join("rc"[isinstance(z, Pair)] for z in results), isinstance(found, tuple)
