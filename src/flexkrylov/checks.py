"""Checks of plain arguments, with messages that name the argument, its value and the remedy."""

from __future__ import annotations

import importlib
import math
import numbers
from collections.abc import Iterable
from types import ModuleType
from typing import Any


class DeblurWarning(UserWarning):
    """Something about the image or the PSF that its owner should know."""


def whole_number(name: str, value: Any, least: int) -> int:
    """Return `value` as an int that is at least `least`."""
    problem = f"{name} is {value!r}; pass a whole number, {least} or more"
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(problem)
    if int(value) < least:
        raise ValueError(problem)
    return int(value)


def nonnegative_number(name: str, value: Any, *, zero: bool = True) -> float:
    """Return `value`, a number or a 0-d array, as a finite float that is not negative."""
    problem = f"{name} is {value!r}; pass a finite number, {'0 or more' if zero else 'above 0'}"
    if isinstance(value, bool | str | bytes | complex):
        raise TypeError(problem)
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(problem) from None
    if not math.isfinite(number) or number < 0 or (number == 0 and not zero):
        raise ValueError(problem)
    return number


def finite_number(name: str, value: Any) -> float:
    """Return `value`, a number or a 0-d array, as a finite float."""
    problem = f"{name} is {value!r}; pass a finite number"
    if isinstance(value, bool | str | bytes | complex) or not hasattr(value, "__float__"):
        raise TypeError(problem)
    if not math.isfinite(number := float(value)):
        raise ValueError(problem)
    return number


def choice(name: str, value: Any, choices: Iterable[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}; choose from {', '.join(map(repr, choices))}")
    return value


def grid_shape(name: str, value: Any) -> tuple[int, ...]:
    """Return `value` as the shape of a signal, an image or a volume."""
    sizes = tuple(value) if isinstance(value, Iterable) else (value,)
    if not 1 <= len(sizes) <= 3:
        raise ValueError(f"{name} is {value!r}; pass a shape with 1, 2 or 3 axes")
    return tuple(whole_number(f"{name}[{axis}]", size, 1) for axis, size in enumerate(sizes))


class MissingExtraError(ImportError):
    """An optional dependency is needed but not installed."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}, which is not installed; "
            f'in the flexkrylov source folder, run: pip install ".[{extra}]"'
        ) from error
