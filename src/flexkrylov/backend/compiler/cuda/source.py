"""Recorded terms as CUDA C, in which `T` is the type of a real number."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from ..terms import Term

PATTERNS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "truediv": "{} / {}",
    "neg": "-{}",
    "abs": "fabs({})",
    "lt": "{} < {}",
    "gt": "{} > {}",
    # As in NumPy, a NaN in the first operand comes through.
    "maximum": "{0} < {1} ? {1} : {0}",
    "minimum": "{0} > {1} ? {1} : {0}",
    "sqrt": "sqrt({})",
    "where": "{} ? {} : {}",
}


def statements(terms: Sequence[Term], leaf: Callable[..., str]) -> tuple[str, list[str]]:
    """Return code that computes `terms`, and the names that it gives them."""
    names: dict[object, str] = {}
    lines = []

    def name(term: Any) -> str:
        if not isinstance(term, Term):
            return f"T({float(term)!r})".replace("inf", "__int_as_float(0x7f800000)")
        is_leaf = term.operation == "leaf"
        if (key := term.operands if is_leaf else term) not in names:
            operands = term.operands if is_leaf else [name(x) for x in term.operands]
            code = (leaf if is_leaf else PATTERNS[term.operation].format)(*operands)
            names[key] = f"t{len(names)}"
            lines.append(f"const auto {names[key]} = {code};")
        return names[key]

    results = [name(term) for term in terms]
    return "\n".join(lines), results
