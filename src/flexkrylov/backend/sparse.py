"""Products with SciPy and CuPy sparse matrices, wherever the vectors are."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

from .arrays import Array, host_dtype, is_complex, is_cupy, to_host, to_like

Product = Callable[[Array], Array]


def _belongs_to(module: str, matrix: object) -> bool:
    # The function may be missing from a module that another thread is still importing.
    check = getattr(sys.modules.get(module), "issparse", None)
    return check is not None and bool(check(matrix))


def is_sparse(matrix: object) -> bool:
    """Say whether `matrix` is a SciPy or CuPy sparse matrix, importing neither."""
    return _belongs_to("scipy.sparse", matrix) or _belongs_to("cupyx.scipy.sparse", matrix)


def sparse_like(matrix: Any, like: Array) -> Any:
    """Return `matrix` as CSR in the dtype of `like`: on the GPU for CuPy, else on the host."""
    if not is_cupy(like) and _belongs_to("cupyx.scipy.sparse", matrix):
        matrix = matrix.get()
    matrix = matrix.tocsr()
    if matrix.dtype != host_dtype(like):
        matrix = matrix.astype(host_dtype(like))
    if is_cupy(like) and _belongs_to("scipy.sparse", matrix):
        import cupyx.scipy.sparse

        # CuPy sorts and merges entries in place, which must not reach the caller's matrix.
        return cupyx.scipy.sparse.csr_matrix(matrix.copy())
    return matrix


def sparse_products(matrix: Any, like: Array) -> tuple[Product, Product]:
    """Return the products with `matrix` and with its adjoint, for vectors such as `like`."""
    forward = sparse_like(matrix, like)
    adjoint = forward.T.conj() if is_complex(like) else forward.T
    if is_cupy(like):
        adjoint = adjoint.tocsr()  # cuSPARSE's transposed product is not deterministic.
        return (lambda x: forward @ x), (lambda y: adjoint @ y)
    # The standard has no sparse matrices, so other libraries' vectors visit the host.
    return (
        lambda x: to_like(forward @ to_host(x), x),
        lambda y: to_like(adjoint @ to_host(y), y),
    )
