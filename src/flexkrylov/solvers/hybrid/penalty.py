"""The matrix J_k of the general penalty λ² ‖J_k y‖²."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...backend.arrays import Array, to_host
from ...backend.autodiff import detached
from ...backend.basis import Storage
from ...errors import InputValueError
from ..health import negligible, require_finite
from ..settings import penalty_operator

#: Takes z_k, for k = 1, 2, ... in turn, and returns J_k; None stands for the identity.
Projection = Callable[[Array], np.ndarray | None]


def projection_of(choice: Any, x: Array, storage: Storage) -> Projection:
    """Turn the `penalty` keyword into a `Projection` for one cycle."""
    if choice is None:
        return lambda z: None
    if callable(choice) and not hasattr(choice, "matvec"):
        return _Given(choice)
    return _Projected(choice, x, storage)


class _Given:
    """J_k from the user's function of k."""

    def __init__(self, function: Callable[[int], Any]) -> None:
        self._function, self._k = function, 0

    def __call__(self, z: Array) -> np.ndarray:
        self._k += 1
        J = to_host(detached(self._function(self._k), "a penalty that is a function of k"))
        if J.ndim != 2 or J.shape[1] != self._k or not np.isfinite(J).all():
            raise InputValueError(
                f"penalty({self._k}) returned shape {J.shape}; "
                f"it must return a finite matrix with {self._k} columns"
            )
        return J if len(J) else np.zeros((1, self._k))


class _Projected:
    """J_k with ‖J_k y‖ = ‖L (x − x0)‖: the triangular factor of L Z_k."""

    def __init__(self, L: Any, x: Array, storage: Storage) -> None:
        self._L: Any = penalty_operator(L, x, x.shape[0])
        self._storage = storage
        self._J = np.zeros((0, 0))

    def __call__(self, z: Array) -> np.ndarray:
        w = self._L.matvec(z)
        if not self._J.size:
            self._Q = self._storage.basis(w)
        q, h, size, _ = self._Q.orthogonalize(w)
        require_finite(size, "penalty")
        size = 0.0 if negligible(size, math.hypot(*abs(h)), q) else size
        self._Q.append(q, 1 / size if size else 0.0)
        self._J = np.column_stack([np.pad(self._J, ((0, 1), (0, 0))), np.append(h, size)])
        return self._J
