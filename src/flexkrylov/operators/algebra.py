"""Operators made of functions, and of other operators: products, sums, adjoints and stacks."""

from __future__ import annotations

import cmath
import itertools
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .. import checks
from ..backend import arrays, autodiff
from ..backend.arrays import Array
from ..backend.sparse import is_sparse
from ..backend.vectors import copied, scale
from ..errors import InputTypeError, InputValueError
from .protocol import (
    Product,
    Products,
    as_flat,
    as_grid,
    as_matrix,
    as_operator,
    declares_complex,
    declares_single,
    shapes_of,
)

Shape = tuple[int, ...]


class LinearMap(ABC):
    """What gives an operator `P @ Q`, `P + Q`, `P - Q`, `2 * P`, `P / 2` and `P.H`."""

    shape: tuple[int, int]
    #: The shapes of a result and of an argument, before flattening.
    image_shape: Shape
    scene_shape: Shape
    #: The axes of a result along which a penalty takes entries by their common length.
    group_axes: Shape = ()
    #: Those of its adjoint, so that `P.H.H` has the groups of P.
    _adjoints_groups: Shape = ()
    #: Whether a product calls a function of the user's.
    has_functions = False
    #: With these, NumPy and CuPy leave `matrix @ P` and `number * P` to us.
    __array_ufunc__, __array_priority__ = None, 1000

    @abstractmethod
    def matvec(self, x: Array, /) -> Array:
        """Return P x."""

    @abstractmethod
    def rmatvec(self, y: Array, /) -> Array:
        """Return Pᴴ y."""

    @property
    def H(self) -> LinearMap:
        """The adjoint."""
        shapes = self.scene_shape, self.image_shape
        adjoint = _Composite(self.rmatvec, self.matvec, shapes, [self], self._adjoints_groups)
        adjoint._adjoints_groups = self.group_axes
        return adjoint

    def __matmul__(self, other: Any) -> Any:
        if hasattr(other, "matvec") or is_sparse(other):
            return _product(self, _as_map(other))
        shape = tuple(getattr(other, "shape", ()))
        if (
            shape[:1] == self.shape[1:]
            and shape[1:] not in ((), (1,))
            and shape != self.scene_shape
        ):
            raise InputValueError(
                f"P @ X was given an X of shape {shape}; pass one vector, or for the product of "
                "two operators make X one by operators.vstack([X])"
            )
        return self.matvec(other)

    def __rmatmul__(self, other: Any) -> LinearMap:
        return _product(_as_map(other), self)

    def __add__(self, other: Any) -> LinearMap:
        return _sum(self, _as_map(other))

    __radd__ = __add__

    def __sub__(self, other: Any) -> LinearMap:
        return _sum(self, -_as_map(other))

    def __rsub__(self, other: Any) -> LinearMap:
        return _sum(-self, _as_map(other))

    def __neg__(self) -> LinearMap:
        return _multiple(-1.0, self)

    def __mul__(self, factor: Any) -> LinearMap:
        return _multiple(factor, self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> LinearMap:
        return _multiple(1 / divisor, self)


class _Composite(LinearMap):
    """Two functions on flat vectors, which make their products by those of the `parts`."""

    def __init__(
        self,
        forward: Product,
        adjoint: Product,
        shapes: tuple[Shape, Shape],
        parts: Sequence[Any],
        group_axes: Shape = (),
    ) -> None:
        self._forward, self._adjoint, self.group_axes = forward, adjoint, group_axes
        self.image_shape, self.scene_shape = shapes
        self.shape = math.prod(shapes[0]), math.prod(shapes[1])
        self.has_functions = any(getattr(part, "has_functions", False) for part in parts)
        # A solve is complex if one part is, and no more exact than the coarsest.
        is_single = any(map(declares_single, parts))
        if any(map(declares_complex, parts)):
            self.dtype: Any = np.dtype(np.complex64 if is_single else np.complex128)
        elif is_single and not self.has_functions:
            self.dtype = np.dtype(np.float32)

    def __repr__(self) -> str:
        return f"<operator from {self.scene_shape} to {self.image_shape}>"

    def matvec(self, x: Array, /) -> Array:
        return _applied(self._forward, x, self.scene_shape, self.image_shape)

    def rmatvec(self, y: Array, /) -> Array:
        return _applied(self._adjoint, y, self.image_shape, self.scene_shape)


def _applied(product: Product, x: Array, shape: Shape, result_shape: Shape) -> Array:
    """Return the product with `x`; it is flat if that is."""
    xp = arrays.namespace(grid := as_grid(x, shape))
    result = product(xp.reshape(grid, (-1,)))
    return xp.reshape(result, result_shape) if len(shape) > 1 and np.shape(x) == shape else result


class _Functions(_Composite):
    """A user's functions. Their results are always flat."""

    def __init__(self, forward: Product, adjoint: Product, shapes: tuple[Shape, Shape]) -> None:
        super().__init__(forward, adjoint, shapes, [])
        self.has_functions = True

    def matvec(self, x: Array, /) -> Array:
        given = copied(as_grid(x, self.scene_shape))  # The function may overwrite it.
        return as_flat(self._forward(given), self.shape[0], "forward", traced=True)

    def rmatvec(self, y: Array, /) -> Array:
        given = copied(as_grid(y, self.image_shape))
        return as_flat(self._adjoint(given), self.shape[1], "adjoint", traced=True)


def from_functions(
    forward: Product,
    adjoint: Product | None = None,
    output_shape: int | Sequence[int] | None = None,
    input_shape: int | Sequence[int] | None = None,
) -> LinearMap:
    """Return the operator of a pair of functions, for the solvers.

    Parameters
    ----------
    forward
        Takes an array of `input_shape`, and returns one of `output_shape`.
    adjoint
        Its conjugate transpose, from `output_shape` to `input_shape`; `dot_test` checks that.
        With PyTorch and JAX it may be None: their automatic differentiation then gives it.
    output_shape, input_shape
        The shapes of b and of x, or their lengths. A `b` of the first gives an x of the second.
    """
    if not (callable(forward) and (adjoint is None or callable(adjoint))):
        raise InputTypeError("forward and adjoint must both be functions of one array")
    outputs, inputs = (
        tuple(
            checks.whole_number(name, n, 1)
            for n in (shape if isinstance(shape, Sequence) else [shape])
        )
        for name, shape in (("output_shape", output_shape), ("input_shape", input_shape))
    )
    adjoint = adjoint or partial(autodiff.adjoint, forward, inputs)
    return _Functions(forward, adjoint, (outputs, inputs))


def vstack(operators: Iterable[Any]) -> LinearMap:
    """Return the operator [P; Q; ...], whose result is theirs one after the other.

    Each is anything that serves as an A, and all have the same number of columns. If their results
    have one shape, that of the stack has a new first axis.
    """
    return _stack(_parts("vstack", operators, 1))


def hstack(operators: Iterable[Any]) -> LinearMap:
    """Return the operator [P, Q, ...], whose argument is theirs one after the other.

    It is the adjoint of the `vstack` of their adjoints.
    """
    parts = _parts("hstack", operators, 0)
    stack = _stack([part.H for part in parts]).H
    if len({(part.image_shape, part.group_axes) for part in parts}) == 1:
        stack.group_axes = parts[0].group_axes
    return stack


def _parts(name: str, operators: Iterable[Any], shared_axis: int) -> list[LinearMap]:
    if not isinstance(operators, Iterable) or hasattr(operators, "shape"):
        raise InputTypeError(f"{name} was given a {type(operators).__name__}; pass a list")
    parts = list(map(_as_map, operators))
    if len({part.shape[shared_axis] for part in parts}) != 1:
        raise InputValueError(
            f"{name} was given the shapes {[part.shape for part in parts]}; pass one operator or "
            f"more, with the same number of {('rows', 'columns')[shared_axis]}"
        )
    return parts


def _stack(parts: Sequence[LinearMap]) -> LinearMap:
    ends = list(itertools.accumulate((part.shape[0] for part in parts), initial=0))
    pieces = [slice(*pair) for pair in itertools.pairwise(ends)]

    def forward(x: Array) -> Array:
        return arrays.joined(_alike([_kept(part, part.matvec(x)) for part in parts]))

    def adjoint(y: Array) -> Array:
        return _total([_kept(P, P.rmatvec(y[rows])) for P, rows in zip(parts, pieces, strict=True)])

    first, scene = parts[0], max((part.scene_shape for part in parts), key=len)
    if len({(part.image_shape, part.group_axes) for part in parts}) > 1:
        return _Composite(forward, adjoint, ((ends[-1],), scene), parts)
    groups = tuple(axis + 1 for axis in first.group_axes)
    return _Composite(forward, adjoint, ((len(parts), *first.image_shape), scene), parts, groups)


def _product(P: LinearMap, Q: LinearMap) -> LinearMap:
    if P.shape[1] != Q.shape[0]:
        raise InputValueError(
            f"the operators of P @ Q have the shapes {P.shape} and {Q.shape}; give P as many "
            "columns as Q has rows (a Blur acts on its scene_shape)"
        )
    # A mask or a diagonal of weights leaves a gradient's entries in their groups.
    shaped = Q if Q.group_axes and P.image_shape in ((Q.shape[0],), Q.image_shape) else P
    return _Composite(
        lambda x: P.matvec(Q.matvec(x)),
        lambda y: Q.rmatvec(P.rmatvec(y)),
        (shaped.image_shape, Q.scene_shape),
        [P, Q],
        P.group_axes or shaped.group_axes,
    )


def _sum(P: LinearMap, Q: LinearMap) -> LinearMap:
    if P.shape != Q.shape:
        raise InputValueError(
            f"the operators of a sum have the shapes {P.shape} and {Q.shape}; pass two of one shape"
        )
    return _Composite(
        lambda x: _total([_kept(P, P.matvec(x)), Q.matvec(x)]),
        lambda y: _total([_kept(P, P.rmatvec(y)), Q.rmatvec(y)]),
        (max(P.image_shape, Q.image_shape, key=len), max(P.scene_shape, Q.scene_shape, key=len)),
        [P, Q],
        P.group_axes if P.group_axes == Q.group_axes else (),
    )


def _multiple(factor: Any, P: LinearMap) -> LinearMap:
    if not (isinstance(factor, numbers.Complex) or getattr(factor, "shape", None) == ()):
        raise InputTypeError(
            f"an operator was multiplied by a {type(factor).__name__}; pass a number, or use @"
        )
    value = complex(autodiff.detached(factor))
    if not cmath.isfinite(value):
        raise InputValueError(f"an operator was multiplied by {factor}; pass a finite number")
    is_traced = autodiff.needs_gradient(factor)
    is_complex = arrays.is_complex(factor) if is_traced else bool(value.imag)

    def times(x: Array, *, conjugate: bool) -> Array:
        if is_complex:
            x = arrays.cast(x, arrays.working_dtype(x, complex_valued=True))
        if is_traced:
            return x * (factor.conj() if conjugate else factor)
        return scale((value.conjugate() if conjugate else value) if is_complex else value.real, x)

    return _Composite(
        lambda x: times(P.matvec(x), conjugate=False),
        lambda y: P.rmatvec(times(y, conjugate=True)),
        (P.image_shape, P.scene_shape),
        [P, np.complex128(0)] if is_complex else [P],
        P.group_axes,
    )


def _as_map(given: Any) -> LinearMap:
    """Return a matrix or a foreign operator as one that follows each vector's library and dtype."""
    if isinstance(given, LinearMap):
        return given
    if isinstance(given, Products):
        return _Composite(given.matvec, given.rmatvec, shapes_of(given), [])
    A, moved = as_matrix(given, "an operand", traced=True), dict[object, Products]()

    def product(name: str, x: Array) -> Array:
        x = arrays.cast(x, arrays.working_dtype(x, complex_valued=declares_complex(A)))
        # A tensor may be learned, and so is not kept in a converted form.
        if (key := arrays.placement(x)) not in moved or arrays.is_foreign(A):
            moved[key] = as_operator(A, x, "an operand", traced=True)
        return getattr(moved[key], name)(x)

    result = _Composite(partial(product, "matvec"), partial(product, "rmatvec"), shapes_of(A), [A])
    result.has_functions = hasattr(A, "matvec")
    return result


def _kept(P: LinearMap, result: Array) -> Array:
    """Return a `result` of P that outlasts its next one: a user's function may reuse a buffer."""
    return copied(result) if P.has_functions else result


def _alike(vectors: list[Array]) -> list[Array]:
    """Return `vectors` in one dtype, which is complex if any is."""
    dtype = arrays.working_dtype(vectors[0], complex_valued=any(map(arrays.is_complex, vectors)))
    return [arrays.cast(x, dtype) for x in vectors]


def _total(vectors: list[Array]) -> Array:
    first, *rest = _alike(vectors)
    return sum(rest, first)
