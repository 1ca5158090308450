"""From what a user passes as A, b and x0 to a checked `Task`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..backend import arrays
from ..backend.arrays import Array
from ..operators.protocol import as_matrix, as_operator, declares_complex
from .recurrence import Task
from .settings import Settings
from .stopping import default_rtol


def prepare(A: Any, b: Any, settings: Settings, *, complex_valued: bool = False) -> Task:
    """Check the problem and bring all of it to the library, device and precision of `b`."""
    A = as_matrix(A)
    b = _vector("b", b, A, 0)
    x0 = None if settings.x0 is None else _vector("x0", settings.x0, A, 1)
    complex_valued |= declares_complex(A) or declares_complex(x0)
    b = arrays.cast(b, arrays.working_dtype(b, complex_valued=complex_valued))
    if settings.nonnegative and arrays.is_complex(b):
        raise ValueError("nonnegative has no meaning for complex data; pass real A and b")
    if x0 is not None:
        settings = replace(settings, x0=arrays.to_like(x0, b))
    rtol = default_rtol(settings, b) if settings.rtol is None else settings.rtol
    return Task(as_operator(A, b), b, settings, rtol)


def _vector(name: str, value: Any, A: Any, axis: int) -> Array:
    array, length = arrays.as_array(value, name), int(A.shape[axis])
    if tuple(array.shape) not in ((length,), (length, 1)):
        raise ValueError(
            f"{name} has shape {tuple(array.shape)} but A has shape {tuple(A.shape)}; "
            f"pass a flat vector of length {length} (flatten an image with .ravel())"
        )
    if not arrays.all_finite(array):
        raise ValueError(f"{name} contains NaN or infinity; replace or leave out those entries")
    return arrays.namespace(array).reshape(array, (length,))
