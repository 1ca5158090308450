"""What the solvers accept as A, and the one form they turn it into."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from ..backend import arrays, autodiff
from ..backend.arrays import Array
from ..backend.sparse import is_sparse, sparse_products
from ..backend.vectors import copied, multiply, scale
from ..errors import InputTypeError, InputValueError

Product = Callable[[Array], Array]


class Operator(Protocol):
    """A linear map on flat vectors. It may also have a `dtype`."""

    @property
    def shape(self) -> tuple[int, int]:
        """The lengths of a result and of an argument."""

    def matvec(self, x: Array, /) -> Array:
        """Return A x, leaving `x` as it is."""

    def rmatvec(self, y: Array, /) -> Array:
        """Return Aᴴ y, leaving `y` as it is."""


@dataclass(frozen=True)
class Products:
    """An operator made of two functions on flat vectors."""

    shape: tuple[int, int]
    matvec: Product
    rmatvec: Product


def identity(x: Any) -> Any:
    """Return `x` itself."""
    return x


def times(factor: float, A: Operator) -> Operator:
    """Return `factor` A."""
    return Products(
        A.shape, lambda x: scale(factor, A.matvec(x)), lambda y: scale(factor, A.rmatvec(y))
    )


def with_scaled_columns(A: Operator, S: Array) -> Operator:
    """Return A diag(S), for a real S."""
    return Products(
        A.shape, lambda y: A.matvec(multiply(y, S)), lambda u: multiply(A.rmatvec(u), S)
    )


def with_scaled_rows(A: Operator, w: Array) -> Operator:
    """Return diag(w) A, for a real w."""
    return Products(
        A.shape, lambda x: multiply(A.matvec(x), w), lambda u: A.rmatvec(multiply(u, w))
    )


def as_grid(x: Any, shape: tuple[int, ...]) -> Array:
    """Return `x`, which is flat or has `shape`, in that shape and in floating point."""
    x, size = arrays.as_array(x, "the vector", traced=True), math.prod(shape)
    if tuple(x.shape) not in ((size,), (size, 1), shape):
        raise InputValueError(
            f"the vector has shape {tuple(x.shape)}; pass one of length {size}, "
            f"or an array of shape {shape}"
        )
    return arrays.namespace(x).reshape(arrays.cast(x, arrays.working_dtype(x)), shape)


def is_ours(thing: object) -> bool:
    """Say whether an operator or a preconditioner is ours, and so leaves its argument alone."""
    return type(thing).__module__.startswith("flexkrylov.")


def shapes_of(A: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the shapes that an operator of ours or of PyLops gives a result and an argument."""
    for names in (("image_shape", "scene_shape"), ("dimsd", "dims")):
        if all(shapes := [getattr(A, name, None) for name in names]):
            return tuple(shapes[0]), tuple(shapes[1])  # type: ignore[arg-type]
    return (int(A.shape[0]),), (int(A.shape[1]),)


class ComplexResultError(InputTypeError):
    """An operator or a preconditioner gave complex numbers for real vectors."""


def as_matrix(A: Any, name: str = "A", *, rowless: bool = False, traced: bool = False) -> Any:
    """Return `A` as a dense or sparse matrix or an operator. A rank's part may be `rowless`."""
    if hasattr(A, "matvec"):
        if missing := [part for part in ("shape", "rmatvec") if not hasattr(A, part)]:
            raise InputTypeError(
                f"{name} has matvec but no {missing[0]}; an operator needs one too"
            )
    elif not is_sparse(A):
        try:
            A = arrays.as_array(A, name, traced=traced)
        except InputTypeError:
            if autodiff.needs_gradient(A):
                raise
            raise InputTypeError(
                f"{name} is a {type(A).__name__}; pass a dense or sparse matrix, "
                "an object with shape, matvec and rmatvec, or for a pair of functions "
                "flexkrylov.operators.from_functions(forward, adjoint, b.shape, x_shape)"
            ) from None
    if len(A.shape) != 2 or 0 in A.shape[rowless:]:
        raise InputValueError(f"{name} has shape {tuple(A.shape)}; pass one with rows and columns")
    return A


def declares_complex(A: Any) -> bool:
    """Say whether `A` has a complex dtype."""
    return "complex" in str(getattr(A, "dtype", ""))


def declares_single(A: Any) -> bool:
    """Say whether `A` has a dtype of single precision."""
    return any(name in str(getattr(A, "dtype", "")) for name in ("float32", "complex64"))


def as_operator(A: Any, like: Array, name: str = "A", *, traced: bool = False) -> Products:
    """Return `A` as an operator on vectors with the library, device and dtype of `like`.

    A matrix is moved and converted here, once. An operator is left where it is. The products pass
    no gradient on, unless they are to be `traced`.
    """
    A = as_matrix(A, name, rowless=not like.shape[0], traced=traced)
    rows, columns = map(int, A.shape)
    if not rows:
        return Products((0, columns), lambda _: like, lambda _: arrays.zeros(columns, like))
    if hasattr(A, "matvec"):
        by_parts = arrays.is_complex(like) and hasattr(A, "dtype") and not declares_complex(A)
        if not traced and is_ours(A) and hasattr(A, "detached"):
            A = A.detached(name)
        checked = partial(_checked, by_parts=by_parts, trusted=is_ours(A), traced=traced)
        forward = checked(A.matvec, rows, f"{name}.matvec")
        adjoint = checked(A.rmatvec, columns, f"{name}.rmatvec")
    elif declares_complex(A) and not arrays.is_complex(like):
        raise ComplexResultError(f"{name} is complex but the vectors are real; make b complex")
    elif is_sparse(A):
        forward, adjoint = sparse_products(A, like)
    else:
        forward, adjoint = _dense_products(arrays.to_like(A, like))
    return Products((rows, columns), forward, adjoint)


def as_vector(result: Any, length: int, like: Array, source: str, traced: bool = False) -> Array:
    """Return what `source` gave as a flat vector that matches `like`."""
    if type(result) is type(like) is np.ndarray and (result.shape, result.dtype) == (
        (length,),
        like.dtype,
    ):
        return result
    vector = as_flat(result, length, source, traced=traced)
    if arrays.is_complex(vector) and not arrays.is_complex(like):
        raise ComplexResultError(f"{source} gave complex numbers for real ones; make b complex")
    return arrays.to_like(vector, like)


def as_flat(result: Any, length: int, source: str, *, traced: bool = False) -> Array:
    """Return what `source` gave as a flat vector, if it has that `length`."""
    if result is None:
        raise InputTypeError(f"{source} returned None; it must return a vector of length {length}")
    result = arrays.as_array(result, f"the result of {source}", traced=traced)
    if math.prod(result.shape) != length:
        raise InputValueError(
            f"{source} returned shape {tuple(result.shape)}; it must return {length} numbers"
        )
    return arrays.namespace(result).reshape(result, (-1,))


def _dense_products(matrix: Array) -> tuple[Product, Product]:
    if type(matrix) is np.ndarray and matrix.flags.forc and not arrays.is_complex(matrix):
        return matrix.dot, matrix.T.dot
    conj = arrays.namespace(matrix).conj if arrays.is_complex(matrix) else (lambda x: x)
    return (lambda x: matrix @ x), (lambda y: conj(conj(y) @ matrix))


def _checked(
    product: Product, length: int, source: str, *, by_parts: bool, trusted: bool, traced: bool
) -> Product:
    def checked(x: Array) -> Array:
        if by_parts:  # Its result may be complex all the same, if the dtype was left at a default.
            return apply_by_parts(
                lambda part: as_vector(product(part), length, x, source, traced), x
            )
        return as_vector(product(x if trusted else copied(x)), length, x, source, traced)

    return checked


def apply_by_parts(function: Product, x: Array) -> Array:
    """Apply a real linear `function` to `x`, in two parts if `x` is complex."""
    if not arrays.is_complex(x):
        return function(x)
    xp = arrays.namespace(x)
    real = xp.astype(function(xp.real(x) * 1.0), x.dtype)  # Copies, which have no strides.
    return real + 1j * xp.astype(function(xp.imag(x) * 1.0), x.dtype)
