"""Products with SciPy and CuPy sparse matrices, wherever the vectors are."""

from __future__ import annotations

import functools
import itertools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .arrays import (
    Array,
    host_dtype,
    is_complex,
    is_cupy,
    to_host,
    to_like,
)
from .foreign import is_instance
from .threads import split, thread_count

Product = Callable[[Array], Array]

#: With fewer entries than this, a product takes no longer than waking a thread.
MIN_THREADED = 1 << 18
#: Each thread adds up a whole result of the adjoint, which needs this many entries for each.
MIN_ENTRIES_A_COLUMN = 4


def _belongs_to(module: str, matrix: object) -> bool:
    # The function may be missing from a module that another thread is still importing.
    check = getattr(sys.modules.get(module), "issparse", None)
    return check is not None and bool(check(matrix))


def is_sparse(matrix: object) -> bool:
    """Say whether `matrix` is a sparse matrix of SciPy, CuPy or JAX, importing none."""
    ordinary = _belongs_to("scipy.sparse", matrix) or _belongs_to("cupyx.scipy.sparse", matrix)
    return ordinary or _is_jax(matrix)


def _is_jax(matrix: object) -> bool:
    return is_instance(matrix, "jax.experimental.sparse", "JAXSparse")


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
    if _is_jax(matrix):
        listed = (matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix).astype(
            host_dtype(like)
        )
        transpose = listed.T
        return (
            lambda x: to_like(listed @ to_like(x, listed.data), x),
            lambda y: to_like((transpose @ to_like(y, listed.data).conj()).conj(), y),
        )
    forward = sparse_like(matrix, like)
    adjoint = forward.T.conj() if is_complex(like) else forward.T
    if is_cupy(like):
        adjoint = adjoint.tocsr()  # cuSPARSE's transposed product is not deterministic.
        return (lambda x: forward @ x), (lambda y: adjoint @ y)
    products = _threaded(forward) if forward.nnz >= MIN_THREADED else (forward.dot, adjoint.dot)
    # The standard has no sparse matrices, so other libraries' vectors visit the host.
    return (
        lambda x: to_like(products[0](to_host(x)), x),
        lambda y: to_like(products[1](to_host(y)), y),
    )


def _threaded(matrix: Any) -> tuple[Product, Product]:
    """Give each thread some rows. The adjoint adds their results, so nothing is transposed."""
    count = max(min(thread_count(), matrix.nnz // (MIN_ENTRIES_A_COLUMN * matrix.shape[1])), 2)
    edges = np.searchsorted(matrix.indptr, np.linspace(0, matrix.nnz, count + 1)[1:-1]).tolist()
    rows = [slice(*ends) for ends in itertools.pairwise([0, *edges, matrix.shape[0]])]
    blocks = [_view(matrix, part, transposed=False) for part in rows]
    transposes = [_view(matrix, part, transposed=True) for part in rows]

    def each(product: Callable[[int], np.ndarray]) -> list[np.ndarray]:
        results: dict[int, np.ndarray] = {}
        split(lambda i, j: results.update({n: product(n) for n in range(i, j)}), count, matrix.nnz)
        return [results[n] for n in range(count)]

    def forward(x: np.ndarray) -> np.ndarray:
        return np.concatenate(each(lambda n: blocks[n] @ x))

    def adjoint(y: np.ndarray) -> np.ndarray:
        return functools.reduce(np.add, each(lambda n: transposes[n] @ y[rows[n]].conj())).conj()

    return forward, adjoint


def _view(matrix: Any, rows: slice, *, transposed: bool) -> Any:
    """Return some rows of a CSR matrix on its own memory, which SciPy's constructors would copy."""
    import scipy.sparse

    starts, shape = (
        matrix.indptr[rows.start : rows.stop + 1],
        (rows.stop - rows.start, matrix.shape[1]),
    )
    kind, shape = (
        (scipy.sparse.csc_array, shape[::-1]) if transposed else (scipy.sparse.csr_array, shape)
    )
    view, entries = kind(shape, dtype=matrix.dtype), slice(starts[0], starts[-1])
    view.data, view.indices, view.indptr = (
        matrix.data[entries],
        matrix.indices[entries],
        starts - starts[0],
    )
    return view
