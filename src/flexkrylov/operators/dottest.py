"""The test that an operator's `rmatvec` is the adjoint of its `matvec`."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backend import arrays
from ..backend.arrays import Array
from ..backend.vectors import inner, norm
from ..errors import InputValueError
from .protocol import as_matrix, as_operator, declares_complex


def dot_test(A: Any, *, like: Array = None, rtol: float | None = None, seed: int = 0) -> float:
    """Check that ⟨A x, y⟩ = ⟨x, Aᴴ y⟩ for random x and y.

    Parameters
    ----------
    A
        Anything that the solvers accept.
    like
        An array with the library, device and precision to test in; NumPy float64 by default.
    rtol
        The largest mismatch allowed; by default 1000 times the machine epsilon.
    seed
        Seeds x and y.

    Returns
    -------
    float
        The mismatch, relative to the size that either product typically has.

    Raises
    ------
    ValueError
        If the mismatch exceeds `rtol`.
    """
    A = as_matrix(A)
    like = np.zeros(1) if like is None else like
    dtype = arrays.working_dtype(like, complex_valued=declares_complex(A))
    like = arrays.to_like(np.zeros(1), like, dtype)
    operator, rng = as_operator(A, like), np.random.default_rng(seed)

    def draw(size: int) -> Array:
        real, imaginary = rng.standard_normal((2, size))
        return arrays.to_like(real + 1j * imaginary if arrays.is_complex(like) else real, like)

    y, x = map(draw, operator.shape)
    forward = operator.matvec(x)
    left, size = complex(inner(forward, y)), norm(forward)
    adjoint = operator.rmatvec(y)
    right, size = complex(inner(x, adjoint)), max(size, norm(adjoint))
    mismatch = abs(left - right) / size if size else 0.0
    if not mismatch <= (1000 * arrays.epsilon(like) if rtol is None else rtol):
        raise InputValueError(
            f"A fails the dot test by {mismatch:.2g}: <A x, y> and <x, A^H y> differ; "
            "make rmatvec the conjugate transpose of matvec"
        )
    return mismatch
