"""A growing set of long vectors, and Gram-Schmidt against it; a module for each device."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Scalar, card_module, fetch, is_complex, is_cupy, namespace, numbers
from ..compiler.dispatch import is_compiled
from ..stopwatch import counts_as
from ..vectors import combine, inner, scale, subtract_multiple

ORTHOGONALIZATIONS = ("block", "mgs")
STORAGES = ("full", "half")
#: One pass of Gram-Schmidt leaves an error of about eps ‖w‖. A remainder that is smaller than ‖w‖
#: by more than this factor needs its second pass at once.
MAX_CANCELLATION = 16.0

#: A vector in 16 bits is off by about this share of its norm.
HALF_ROUNDING = 3e-5

#: Numbers on the host, one for each vector. A short list is quicker than an array.
Coefficients = np.ndarray | list[Any]


@dataclass(frozen=True)
class Storage:
    """How a solve keeps its bases."""

    #: Only this many of the newest vectors are kept.
    window: int | None = None
    #: The most vectors that will be appended, if known: no room is made for more.
    limit: int | None = None
    orthogonalization: str = "block"
    half: bool = False
    #: In 16 bits, each new vector's largest inner product with an earlier one is added to this.
    losses: list[float] = field(default_factory=list)

    @property
    def rounding(self) -> float:
        """A remainder below this share of its vector comes of the storage alone."""
        return HALF_ROUNDING if self.half else 0.0

    def basis(self, like: Array, length: int | None = None) -> Basis:
        """Return an empty basis for vectors such as `like`, or of its kind and of `length`."""
        if self.window == 1:
            return Latest(self)
        # The kernels for a basis are real.
        is_real, length = not is_complex(like), like.shape[0] if length is None else length
        if is_real and is_cupy(like) and length:
            from . import cuda

            if (rows := cuda.rows(self, like)) is not None:
                return rows
        from . import cpu, half, plain

        if is_real and is_compiled(like, length):
            return half.CpuRows(self) if self.half else cpu.Rows(self)
        return half.Rows(self) if self.half else plain.Rows(self)


class Factors(NamedTuple):
    """The scalars by which a step of FaFLSQR multiplies its vectors."""

    #: d_k = on_z z_k + Σ on_d[i] d_i, and x_k = x_{k-1} + f d_k.
    on_d: Coefficients
    on_z: Scalar
    f: Scalar
    #: 1 / β_{k+1}, and β_{k+1} / α_k.
    to_u: Scalar
    to_v: Scalar


class Remainder(NamedTuple):
    """What Gram-Schmidt leaves: w = Σ coefficients[j] basis[j] + vector."""

    vector: Array
    coefficients: np.ndarray
    norm: float
    #: The caller's scalars, which came to the host in the same transfer.
    scalars: list[complex]

    @property
    def has_cancelled(self) -> bool:
        """Whether so little is left by one pass that the second cannot wait."""
        return bool(self.coefficients @ self.coefficients > (MAX_CANCELLATION * self.norm) ** 2)


class Basis(ABC):
    """Vectors in the order of their arrival. Coefficients, on the host, follow that order."""

    def __init__(self, storage: Storage) -> None:
        self.storage = storage

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def __getitem__(self, index: int) -> Array:
        """Return a vector, which is valid until the basis next changes."""

    @abstractmethod
    def append(self, x: Array, factor: Scalar = 1.0) -> None:
        """Add `factor` x, dropping the oldest vector if the window is full.

        The basis takes `x` over: the caller must not use it afterwards unless `factor` is 1.
        """

    @abstractmethod
    def expand(self, y: Coefficients, a: float, x: Array) -> Array:
        """Return a x + Σ y[j] basis[j]; `y` may be shorter than a basis that has no window."""

    @abstractmethod
    def _block_gram_schmidt(self, w: Array, scalars: tuple[Scalar, ...]) -> Remainder:
        """Orthogonalise `w` in block products, as accurately as two passes do."""

    @counts_as("gram_schmidt")
    def orthogonalize(self, w: Array, *scalars: Scalar) -> Remainder:
        """Remove from `w` its part in this orthonormal basis.

        This is the step's one wait for the device; `scalars` come to the host with it.
        """
        if self.storage.orthogonalization == "block" and len(self):
            return self._block_gram_schmidt(w, scalars)
        coefficients = []
        w = scale(1.0, w)  # The caller may hand the result over to `append`, so it must be ours.
        for j in range(len(self)):
            coefficients.append(inner(self[j], w))
            w = combine(1.0, w, -coefficients[-1], self[j])
        square, *rest = fetch(inner(w, w), *coefficients, *scalars)
        return remainder(w, np.array(rest[: len(self)]), square, rest[len(self) :])

    def products(self, *columns: Array) -> np.ndarray:
        """Return on the host a row for each of `columns`: the vectors' inner products with it."""
        return np.reshape(
            fetch(*(inner(self[j], w) for w in columns for j in range(len(self)))),
            (len(columns), -1),
        )

    def drop(self, count: int) -> None:
        """Forget the newest `count` vectors. Only a basis that has `steps_ahead` need do so."""
        raise NotImplementedError

    def stacked(self) -> Array:
        """Return a copy of the vectors, as the columns of a matrix."""
        return namespace(self[0]).stack([self[j] for j in range(len(self))], axis=1)


class Latest(Basis):
    """A window of one vector, which needs no matrix and no copy."""

    _vector: Array = None

    def __len__(self) -> int:
        return int(self._vector is not None)

    def __getitem__(self, index: int) -> Array:
        return self._vector

    def append(self, x: Array, factor: float = 1.0) -> None:
        """Replace the vector."""
        self._vector = None  # Its memory may serve the new one.
        self._vector = x if factor == 1 else scale(factor, x)

    def expand(self, y: Coefficients, a: float, x: Array) -> Array:
        """Return a x + y[0] times the vector."""
        if not len(y):
            return scale(a, x)
        return combine(a, x, y.item(0) if isinstance(y, np.ndarray) else y[0], self._vector)

    def _block_gram_schmidt(self, w: Array, scalars: tuple[Scalar, ...]) -> Remainder:
        u = self._vector
        w = subtract_multiple(w, h := inner(u, w), u)
        h, square, *rest = numbers(h, inner(w, w), *scalars)
        if abs(h) > MAX_CANCELLATION * square.real**0.5:
            w = subtract_multiple(w, correction := inner(u, w), u)
            correction, square = numbers(correction, inner(w, w))
            h += correction
        return Remainder(w, np.array([h]), square.real**0.5, rest)


def steps_ahead(U: Basis) -> Any:
    """Return `cuda_steps.Steps` for this U, or None if no card can take them by itself."""
    return card_module("basis.cuda_steps").steps(U) if is_cupy(U[0]) else None


def remainder(w: Array, h: np.ndarray, square: Scalar, scalars: list[np.ndarray]) -> Remainder:
    """Build a `Remainder` from fetched values; `square` is ‖w‖²."""
    return Remainder(w, h, float(np.sqrt(np.real(square))), [scalar.item() for scalar in scalars])
