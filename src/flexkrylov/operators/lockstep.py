"""Solves that run side by side, so that their products with one A are made as a block.

Each solve is a coroutine, which pauses where it needs a product. When all have paused, the kind
of product that most of them wait for is made in one call. So a solver is written for one vector.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import ContextVar, copy_context
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..backend import arrays, autodiff
from ..backend.arrays import Array
from ..backend.sparse import is_sparse, sparse_like
from ..backend.vectors import norm
from .protocol import ComplexResultError, Product, Products, as_matrix, as_operator

T = TypeVar("T")

#: The products of the solves that run side by side, by the placement of their vectors.
_shared: ContextVar[dict[object, Products] | None] = ContextVar("shared", default=None)


class _Wait(NamedTuple):
    """A solve waits for this product of this vector."""

    product: Callable[[list[Array]], list[Array]]
    x: Array


def has_block_products(A: Any) -> bool:
    """Say whether `A` is a matrix, or has `matmat` and `rmatmat` as SciPy's operators do."""
    if hasattr(A, "matvec"):
        return hasattr(A, "matmat") and hasattr(A, "rmatmat")
    return not arrays.is_dask(A)


def run(solves: Sequence[Callable[[], T]], together: int) -> list[T]:
    """Return the results of `solves`, of which so many run `together`."""
    from greenlet import greenlet

    context, pending = copy_context(), list(enumerate(solves))[::-1]
    context.run(_shared.set, {})
    results, waiting, started = dict[int, T](), dict[int, _Wait](), dict[int, Any]()

    def resume(n: int, *value: Array, error: Exception | None = None) -> None:
        answer = started[n].throw(error) if error else started[n].switch(*value)
        if started[n].dead:
            results[n] = answer
        else:
            waiting[n] = answer

    try:
        while pending or waiting:
            if pending and len(waiting) < together:
                n, solve = pending.pop()
                started[n] = greenlet(solve)
                started[n].gr_context = context.copy()
                resume(n)
                continue
            kinds = defaultdict(list)
            for n, wait in waiting.items():
                kinds[wait.product].append(n)
            product, numbers = max(kinds.items(), key=lambda kind: len(kind[1]))
            try:
                images = product([waiting.pop(n).x for n in numbers])
            except ComplexResultError as error:  # Each solve then starts again, with complex b.
                for n in numbers:
                    resume(n, error=error)
                continue
            for n, y in zip(numbers, images, strict=True):
                resume(n, y)
    finally:
        for solve in filter(None, started.values()):  # After an error, the others unwind.
            solve.throw()
    return [results[n] for n in range(len(solves))]


def operator_for(A: Any, like: Array) -> Products:
    """Return `as_operator(A, like)`; inside `run`, one whose products wait for the others'."""
    if (shared := _shared.get()) is None:
        return as_operator(A, like)
    from greenlet import getcurrent

    if (key := (id(A), arrays.placement(like))) not in shared:
        A = _placed(as_matrix(A), like)
        single, blocks = as_operator(A, like), _block_products(A, like)
        is_dense = not (hasattr(A, "matvec") or is_sparse(A))
        several = partial(_for_several, agrees=True if is_dense else None)
        products = map(several, blocks, (single.matvec, single.rmatvec))
        forward, adjoint = (
            lambda x, product=product: getcurrent().parent.switch(_Wait(product, x))
            for product in products
        )
        shared[key] = Products(single.shape, forward, adjoint)
    return shared[key]


def _placed(A: Any, like: Array) -> Any:
    """Return a matrix on the device and in the dtype of `like`, for both kinds of product."""
    if hasattr(A, "matvec"):
        return A
    if is_sparse(A):
        return sparse_like(A, like) if hasattr(A, "tocsr") else A
    return arrays.to_like(A, like)


def _block_products(A: Any, like: Array) -> tuple[Product, Product]:
    """Return the products with A and with Aᴴ, of a matrix whose rows are the vectors."""
    xp = arrays.namespace(like)
    if hasattr(A, "matvec"):
        return (lambda X: A.matmat(X.T).T), (lambda Y: A.rmatmat(Y.T).T)
    conj = xp.conj if arrays.is_complex(like) else (lambda X: X)
    if is_sparse(A):
        return (lambda X: (A @ X.T).T), (lambda Y: conj(A.T @ conj(Y).T).T)
    return (lambda X: X @ A.T), (lambda Y: conj(conj(Y) @ A))


def _for_several(
    block: Product, single: Product, agrees: bool | None
) -> Callable[[list[Array]], list[Array]]:
    """Return the product of several vectors: by `block`, if that `agrees` with `single`."""

    def rows(vectors: list[Array], like: Array) -> list[Array]:
        xp = arrays.namespace(like)
        result = arrays.contiguous(
            arrays.to_like(autodiff.detached(block(xp.stack(vectors))), like)
        )
        return list(xp.unstack(result))

    def several(vectors: list[Array]) -> list[Array]:
        nonlocal agrees
        if agrees is None and len(vectors) > 1:
            # SciPy's own `matmat` hands a user's function columns, which it may not expect.
            probe = np.random.default_rng(0).standard_normal((2, vectors[0].shape[0]))
            probes = [arrays.to_like(row, vectors[0]) for row in probe]
            agrees, first = False, single(probes[1]) * 1.0
            with suppress(Exception):
                error = norm(rows(probes, first)[1] - first)
                agrees = error <= arrays.epsilon(first) ** 0.5 * norm(first)
        if agrees and len(vectors) > 1:
            return rows(vectors, vectors[0])
        return [single(x) * 1.0 for x in vectors]

    return several
