"""From what a user passes as A, b, x0 and bounds to a checked `Task`."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ... import notices
from ...backend import arrays, foreign
from ...backend.arrays import Array
from ...backend.spaces import LOCAL, Space
from ...errors import InputValueError
from ...operators.lockstep import operator_for
from ...operators.protocol import (
    Operator,
    Product,
    Products,
    as_matrix,
    declares_complex,
    declares_single,
    shapes_of,
)
from ..first_steps import AdjointCheck
from ..settings import Settings
from ..stopping import default_rtol
from ..task import Task
from .rows import Rows, has_real_unknowns, is_builtin, on_real_vectors


class Call(NamedTuple):
    """A problem as the user gave it."""

    A: Any
    b: Any
    settings: Settings
    weights: Any = None


class ProductCount:
    """How many products the operators that it `watches` have made."""

    total = 0

    def watches(self, A: Any) -> Operator:
        """Return `A` with its products counted."""

        def counted(product: Product, x: Array) -> Array:
            self.total += 1
            return product(x)

        return Products(A.shape, partial(counted, A.matvec), partial(counted, A.rmatvec))


def prepare(call: Call, space: Space, count: ProductCount, *, complex_valued: bool = False) -> Task:
    """Check the problem and bring all of it to the library, device and precision of `b`."""
    A, b, settings, weights = call
    if arrays.is_dask(A) or arrays.is_dask(b):
        notices.warn(
            "a Dask array is computed whole, in this process, before the solve; to split one solve "
            "over machines pass comm=, or call .compute() yourself",
            UserWarning,
        )
    A, (b, masked) = as_matrix(A, rowless=space is not LOCAL), foreign.unwrapped(b)
    b, shapes = arrays.as_array(b, "b"), shapes_of(A)
    shape = shapes[1] if tuple(b.shape) == shapes[0] != (A.shape[0],) else (int(A.shape[1]),)
    b = _vector("b", b, A, 0)
    x0 = None if settings.x0 is None else _vector("x0", settings.x0, A, 1)
    complex_valued |= declares_complex(A) or declares_complex(x0)
    b = arrays.cast(b, arrays.working_dtype(b, complex_valued=complex_valued))
    weights, bounded = _weights(weights, A, b), settings.bounds is not None or settings.nonnegative
    takes_real = arrays.is_complex(b) and has_real_unknowns(A, b, count.watches)
    real = takes_real or (arrays.is_complex(b) and bounded)
    operator = on_real_vectors(A, b, takes_real=takes_real) if real else operator_for(call.A, b)
    rows = Rows(count.watches(operator), b, weights)
    if weights is not None:  # An entry of no weight may hold anything.
        rows = rows._replace(
            b=arrays.namespace(b).where(weights > 0, b, arrays.namespace(b).zeros_like(b))
        )
    if masked is not None:
        if masked.all() and space is LOCAL:
            raise InputValueError("every entry of b is masked; pass some data")
        rows = rows.without(masked)
    if real:
        rows, x0 = rows.in_parts(), None if x0 is None else _real_part(x0)
    if hasattr(A, "matvec") and not is_builtin(A):
        rows = rows._replace(A=AdjointCheck(rows.A))
    b = rows.b
    for name, vector in (("b", b), ("x0", x0)):
        if vector is not None and not arrays.all_finite(vector):
            raise InputValueError(
                f"{name} contains NaN or infinity; replace or leave out those entries"
            )
    x0 = None if x0 is None else arrays.to_like(x0, b)
    settings = settings.changed(x0=x0, bounds=_bounds(settings, A, b), nonnegative=False)
    accuracy = max(arrays.epsilon(b), float(np.finfo(np.float32).eps) * declares_single(A))
    if space is not LOCAL:
        rows, accuracy = rows.over_ranks(space), max(space.total([accuracy]))
    return Task(
        rows.A,
        b,
        settings,
        default_rtol(settings, b) if settings.rtol is None else settings.rtol,
        accuracy,
        shape,
        shapes[1],
        B=space,
        given=None if real or masked is not None else A,
        weights=rows.weights,
    )


def _real_part(x: Array) -> Array:
    return arrays.namespace(x).real(x) if arrays.is_complex(x) else x


def _weights(weights: Any, A: Any, b: Array) -> Array:
    if weights is None:
        return None
    weights = arrays.as_array(weights, "weights")
    weights = _vector("weights", weights, A, 0) if weights.ndim else weights
    if not arrays.is_complex(weights):
        weights = arrays.to_like(weights, like := abs(b)) + arrays.zeros(b.shape[0], like)
        if arrays.all_finite(weights) and not arrays.namespace(b).any(weights < 0):
            return weights
    raise InputValueError(
        "weights has entries that are negative, complex or not finite; pass 1 / σ"
    )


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
    # Rounded inwards, so that x lies within the bounds as they were given.
    dtype = arrays.host_dtype(b)
    lower, upper = low.astype(dtype), high.astype(dtype)
    lower = np.where(lower < low, np.nextafter(lower, dtype.type(math.inf)), lower)
    upper = np.where(upper > high, np.nextafter(upper, dtype.type(-math.inf)), upper)
    return arrays.to_like(lower, b), arrays.to_like(np.maximum(upper, lower), b)


def _bound(value: Any, default: float, A: Any) -> np.ndarray:
    array = arrays.as_array(default if value is None else value, "bounds")
    return arrays.to_host(_vector("a bound", array, A, 1) if array.ndim else array).astype(float)
