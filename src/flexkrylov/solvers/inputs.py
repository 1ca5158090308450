"""From what a user passes as A, b, x0 and bounds to a checked `Task`."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..backend import arrays, foreign
from ..backend.arrays import Array
from ..backend.subsets import Subset
from ..errors import InputValueError
from ..operators.protocol import Products, as_matrix, as_operator, declares_complex, shapes_of
from .settings import Settings
from .stopping import default_rtol
from .task import Task


def prepare(A: Any, b: Any, settings: Settings, *, complex_valued: bool = False) -> Task:
    """Check the problem and bring all of it to the library, device and precision of `b`."""
    A, (b, masked) = as_matrix(A), foreign.unwrapped(b)
    b, shapes = arrays.as_array(b, "b"), shapes_of(A)
    shape = shapes[1] if tuple(b.shape) == shapes[0] != (A.shape[0],) else (int(A.shape[1]),)
    b = _vector("b", b, A, 0)
    if masked is not None:
        if masked.all():
            raise InputValueError("every entry of b is masked; pass some data")
        known = Subset.at(np.flatnonzero(~masked), tuple(b.shape), b)
        b = known.take(b)
    x0 = None if settings.x0 is None else _vector("x0", settings.x0, A, 1)
    for name, vector in (("b", b), ("x0", x0)):
        if vector is not None and not arrays.all_finite(vector):
            raise InputValueError(
                f"{name} contains NaN or infinity; replace or leave out those entries"
            )
    complex_valued |= declares_complex(A) or declares_complex(x0)
    b = arrays.cast(b, arrays.working_dtype(b, complex_valued=complex_valued))
    x0 = None if x0 is None else arrays.to_like(x0, b)
    settings = replace(settings, x0=x0, bounds=_bounds(settings, A, b), nonnegative=False)
    rtol = default_rtol(settings, b) if settings.rtol is None else settings.rtol
    whole = operator = as_operator(A, b)
    if masked is not None:
        operator = Products(
            (known.size, whole.shape[1]),
            lambda x: known.take(whole.matvec(x)),
            lambda y: whole.rmatvec(known.spread(y)),
        )
    single = any(name in str(getattr(A, "dtype", "")) for name in ("float32", "complex64"))
    accuracy = max(arrays.epsilon(b), float(np.finfo(np.float32).eps) * single)
    return Task(operator, b, settings, rtol, accuracy, shape)


def _vector(name: str, value: Any, A: Any, axis: int) -> Array:
    array, length, own = arrays.as_array(value, name), int(A.shape[axis]), shapes_of(A)[axis]
    if tuple(array.shape) not in ((length,), (length, 1), own):
        hint = f"or an array of shape {own}" if len(own) > 1 else "(flatten an image with .ravel())"
        raise InputValueError(
            f"{name} has shape {tuple(array.shape)} but A has shape {tuple(A.shape)}; "
            f"pass a flat vector of length {length} {hint}"
        )
    return arrays.namespace(array).reshape(array, (length,))


def _bounds(settings: Settings, A: Any, b: Array) -> tuple[Array, Array] | None:
    """Return the lower and the upper bound on the device of `b`; None if nothing is bounded."""
    low, high = (
        _bound(value, default, A)
        for value, default in zip(
            (None, None) if settings.bounds is None else settings.bounds,
            (-math.inf, math.inf),
            strict=True,
        )
    )
    low = np.maximum(low, 0) if settings.nonnegative else low
    if not np.all((low <= high) & (low < math.inf) & (high > -math.inf)):
        raise InputValueError(
            "bounds has NaN, or a low above its high; pass (low, high) with low <= high"
        )
    if np.isinf(low).all() and np.isinf(high).all():
        return None
    if arrays.is_complex(b):
        name = "nonnegative" if settings.nonnegative else "bounds"
        raise InputValueError(f"{name} has no meaning for complex data; pass real A and b")
    # Rounded inwards, so that x lies within the bounds as they were given.
    dtype = arrays.host_dtype(b)
    lower, upper = low.astype(dtype), high.astype(dtype)
    lower = np.where(lower < low, np.nextafter(lower, dtype.type(math.inf)), lower)
    upper = np.where(upper > high, np.nextafter(upper, dtype.type(-math.inf)), upper)
    return arrays.to_like(lower, b), arrays.to_like(np.maximum(upper, lower), b)


def _bound(value: Any, default: float, A: Any) -> np.ndarray:
    array = arrays.as_array(default if value is None else value, "bounds")
    return arrays.to_host(_vector("a bound", array, A, 1) if array.ndim else array).astype(float)
