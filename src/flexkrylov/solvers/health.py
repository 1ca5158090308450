"""The checks that every recurrence makes on the few scalars that reach the host."""

from __future__ import annotations

import math

from ..backend.arrays import Array, epsilon
from ..errors import InputValueError
from .result import Breakdown, StopReason

#: A vector that cancellation has shrunk to this many roundings of its terms holds only noise.
ROUNDINGS = 8


def negligible(value: float, terms: float, like: Array) -> bool:
    """Say whether `value` is rounding noise, given the size of the `terms` it came from."""
    return value <= ROUNDINGS * epsilon(like) * terms


def require_finite(value: complex, source: str) -> None:
    """Raise the error that blames `source` if `value` is NaN or infinite."""
    if not math.isfinite(abs(value)):
        raise InputValueError(
            f"{source} gave NaN or infinity; check it for such entries, "
            "or rescale the problem if its numbers overflow"
        )


def require_positive(zv: complex) -> None:
    """Check zᴴv, where z = M⁻¹ v."""
    require_finite(zv, "the preconditioner")
    if zv.real <= 0:
        raise Breakdown(StopReason.PRECONDITIONER_NOT_POSITIVE)
