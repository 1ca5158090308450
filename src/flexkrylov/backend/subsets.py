"""Some of the entries of an array, as a short vector."""

from __future__ import annotations

import functools
import math
import operator

import numpy as np

from . import pool
from .arrays import (
    Array,
    assign,
    card_module,
    device,
    flat,
    is_cupy,
    is_numpy,
    joined,
    namespace,
    to_like,
    zeros,
)
from .vectors import multiply


class Subset:
    """The entries at which `flags` is true, in their order."""

    def __init__(self, shape: tuple[int, ...], key: Array, size: int) -> None:
        self.shape, self._key, self.size = shape, key, size

    @classmethod
    def where(cls, flags: Array) -> Subset:
        """Return the entries at which `flags` is true."""
        xp = namespace(flags)
        if not _takes_indices(flags):
            return cls(tuple(flags.shape), flat(flags), int(xp.count_nonzero(flags)))
        (indices,) = xp.nonzero(flat(flags))
        return cls(tuple(flags.shape), indices, indices.shape[0])

    @classmethod
    def at(cls, indices: np.ndarray, shape: tuple[int, ...], like: Array) -> Subset:
        """Return the entries at the ascending flat `indices`, in arrays on the device of `like`."""
        xp = namespace(like)
        if _takes_indices(like):
            return cls(shape, xp.asarray(indices, device=device(like)), len(indices))
        flags = np.zeros(math.prod(shape), bool)
        flags[indices] = True
        return cls(shape, to_like(flags, like, xp.bool), len(indices))

    @classmethod
    def margins(cls, corner: tuple[int, ...], shape: tuple[int, ...], like: Array) -> Subset:
        """Return the entries outside the first `corner` of `shape`, with no search for them."""
        if not (is_numpy(like) or is_cupy(like)):
            flags = np.pad(
                np.zeros(corner, bool),
                [(0, n - k) for k, n in zip(corner, shape, strict=True)],
                constant_values=True,
            )
            return cls.at(np.flatnonzero(flags), shape, like)
        xp, parts = namespace(like), []
        for axis, (first, n) in enumerate(zip(corner, shape, strict=True)):
            if first == n:
                continue
            spans = [*map(range, corner[:axis]), range(first, n), *map(range, shape[axis + 1 :])]
            strides = (math.prod(shape[a + 1 :]) for a in range(len(shape)))
            steps = [
                xp.arange(span.start * stride, span.stop * stride, stride, dtype=np.intp)
                for span, stride in zip(spans, strides, strict=True)
            ]
            parts.append(functools.reduce(operator.add, xp.ix_(*steps)).ravel())
        key = joined(parts) if parts else xp.zeros(0, dtype=np.intp)
        return cls(shape, key, len(key))

    def take(self, x: Array, factors: Array = None) -> Array:
        """Return these entries of `x`, times any real `factors`."""
        if is_cupy(x):
            return card_module("gpu.indexing").take(flat(x), self._key, factors)
        return flat(x)[self._key] if factors is None else multiply(flat(x)[self._key], factors)

    def spread(self, values: Array, factors: Array = None) -> Array:
        """Return an array that has `values` times any `factors` at these entries, else zeros."""
        size = math.prod(self.shape)
        if is_cupy(values):
            out = card_module("gpu.indexing").spread(values, self._key, size, factors)
        else:
            out = pool.zeros((size,), values.dtype) if is_numpy(values) else zeros(size, values)
            out = assign(out, self._key, values if factors is None else multiply(values, factors))
        return namespace(values).reshape(out, self.shape)


def _takes_indices(x: Array) -> bool:
    # The standard can assign only through flags, which is slower, and makes a GPU wait.
    return is_numpy(x) or is_cupy(x) or "jax" in namespace(x).__name__
