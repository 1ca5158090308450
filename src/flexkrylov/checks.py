"""Checks of plain arguments, with messages that name the argument, its value and the remedy."""

from __future__ import annotations

import importlib
import math
import numbers
import re
from collections.abc import Iterable
from types import ModuleType
from typing import Any

from .errors import InputTypeError, InputValueError, MissingExtraError


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """Return `value` as an int from `least` to `most`."""
    span = f"{least} or more" if most == math.inf else f"from {least} to {most}"
    problem = f"{name} is {value!r}; pass a whole number, {span}"
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputTypeError(problem)
    if not least <= int(value) <= most:
        raise InputValueError(problem)
    return int(value)


def nonnegative_number(name: str, value: Any, *, zero: bool = True) -> float:
    """Return `value`, a number or a 0-d array, as a finite float that is not negative."""
    problem = f"{name} is {value!r}; pass a finite number, {'0 or more' if zero else 'above 0'}"
    if isinstance(value, bool | str | bytes | complex):
        raise InputTypeError(problem)
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        raise InputTypeError(problem) from None
    if not math.isfinite(number) or number < 0 or (number == 0 and not zero):
        raise InputValueError(problem)
    return number


def finite_number(name: str, value: Any) -> float:
    """Return `value`, a number or a 0-d array, as a finite float."""
    problem = f"{name} is {value!r}; pass a finite number"
    if isinstance(value, bool | str | bytes | complex) or not hasattr(value, "__float__"):
        raise InputTypeError(problem)
    if not math.isfinite(number := float(value)):
        raise InputValueError(problem)
    return number


def byte_count(name: str, size: float | str) -> int:
    """Return the number of bytes in `size`, such as 2e9, "2GB", "2 G" or "1.5GiB"."""
    match = re.fullmatch(r"\s*(\d*\.?\d+(?:e\+?\d+)?)\s*([kmgt]?)(i?)b?\s*", str(size).lower())
    count = (
        float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " ")
        if match
        else 0
    )
    if not 0 < count < math.inf:
        raise InputValueError(f"{name} is {size!r}; pass a size such as 2GB or 500MB")
    return int(count)


def choice(name: str, value: Any, choices: Iterable[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputValueError(f"{name} is {value!r}; choose from {', '.join(map(repr, choices))}")
    return value


def grid_shape(name: str, value: Any) -> tuple[int, ...]:
    """Return `value` as the shape of a signal, an image or a volume."""
    sizes = tuple(value) if isinstance(value, Iterable) else (value,)
    if not 1 <= len(sizes) <= 3:
        raise InputValueError(f"{name} is {value!r}; pass a shape with 1, 2 or 3 axes")
    return tuple(whole_number(f"{name}[{axis}]", size, 1) for axis, size in enumerate(sizes))


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}, which is not installed; "
            f'in the flexkrylov source folder, run: pip install ".[{extra}]"'
        ) from error
