"""The type that all test problems share, and noise for their data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import checks
from ..backend import arrays
from ..backend.arrays import Array
from ..backend.sparse import is_sparse, sparse_like
from ..backend.vectors import norm


@dataclass(frozen=True, eq=False)
class Problem:
    """A x = b, with no noise.

    Attributes
    ----------
    A
        A dense matrix, a sparse matrix or an operator.
    x, b
        The true solution and its data, both flat.
    shape
        The shape of x as a signal or an image.
    """

    A: Any
    x: Array
    b: Array
    shape: tuple[int, ...]

    def to(self, like: Array) -> Problem:
        """Return the problem in the library, on the device and in the precision of `like`."""
        x = arrays.to_like(self.x, like, arrays.working_dtype(like))
        A = self.A
        if is_sparse(A):
            A = sparse_like(A, x)
        elif not hasattr(A, "matvec"):
            A = arrays.to_like(A, x)
        return Problem(A, x, arrays.to_like(self.b, x), self.shape)

    def error(self, x: Array) -> float:
        """Return the relative error of `x`."""
        x = arrays.namespace(x).reshape(x, (-1,))
        return norm(x - arrays.to_like(self.x, x)) / norm(self.x)


def solved_by(A: Any, image: np.ndarray) -> Problem:
    """Return the problem whose true solution is `image`."""
    x = image.ravel()
    return Problem(A, x, A @ x, image.shape)


def add_noise(b: Array, level: float, seed: int = 0) -> tuple[Array, float]:
    """Add white Gaussian noise e with ‖e‖ = `level` ‖b‖; return the sum and ‖e‖.

    A seed gives the same noise in every library and on every device.
    """
    b = arrays.as_array(b, "b")
    b = arrays.cast(b, arrays.working_dtype(b))
    size = checks.nonnegative_number("level", level) * norm(arrays.namespace(b).reshape(b, (-1,)))
    noise = np.random.default_rng(seed).standard_normal(tuple(b.shape))
    return b + arrays.to_like(noise * (size / np.linalg.norm(noise)), b), size
