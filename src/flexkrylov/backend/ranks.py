"""A vector space whose vectors are split among the ranks of an MPI communicator.

Every exchange is one `allreduce` of a Python object. So a rank that fails, or that stops first, can
say so in the next exchange, whatever the others have sent: none is left waiting.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, InputTypeError
from . import vectors
from .arrays import Array, Scalar, epsilon, fetch, to_host, to_like
from .basis import Basis, Coefficients, Remainder, Storage
from .spaces import Space


class RankError(RuntimeError):
    """Another rank has failed."""


class RankStopped(Exception):
    """Another rank has ended its solve, as its callback asked."""


@dataclass(frozen=True)
class _Leaving:
    """What a rank sends as it leaves: its error in words, or nothing."""

    error: str = ""


def _reduce(a: Any, b: Any) -> Any:
    if leaving := [x for x in (a, b) if isinstance(x, _Leaving)]:
        return max(leaving, key=lambda x: bool(x.error))
    return a + b


class Distributed(Space):
    """Each rank has some of the entries of each vector."""

    def __init__(self, comm: Any) -> None:
        if not hasattr(comm, "allreduce"):
            raise InputTypeError(
                f"comm is a {type(comm).__name__}; pass a communicator, such as "
                "mpi4py.MPI.COMM_WORLD"
            )
        self._comm, self._open, self.rank = comm, True, comm.Get_rank()

    @contextmanager
    def session(self) -> Iterator[None]:
        """Run a solve in this block. An error on any rank is an error on all."""
        try:
            yield
        except BaseException as error:
            if self._open:
                message = f"rank {self._comm.Get_rank()} failed: {type(error).__name__}: {error}"
                self._comm.allreduce(_Leaving(message), op=_reduce)
            raise
        if self._open and (failure := self._comm.allreduce(_Leaving(), op=_reduce).error):
            raise RankError(failure)

    def total(self, sums: Any) -> Any:
        """Return the sum over the ranks of an array, or their lists one after the other."""
        if not self._open:
            raise RankStopped
        if isinstance(answer := self._comm.allreduce(sums, op=_reduce), _Leaving):
            self._open = False
            raise RankError(answer.error) if answer.error else RankStopped()
        return answer

    def inner(self, x: Array, y: Array) -> Scalar:
        """Return xᴴy, on the host."""
        return self.total(fetch(vectors.inner(x, y))[0]).item()

    def inners(self, x: Array, y: Array, z: Array) -> tuple[Scalar, Scalar]:
        """Return xᴴz and yᴴz, on the host."""
        return self.inner(x, z), self.inner(y, z)

    def norm(self, x: Array) -> float:
        """Return ‖x‖."""
        return math.hypot(*self.total([vectors.norm(x)]))

    def project_out(self, q: Array, r: Array) -> tuple[Array, complex, float]:
        """Return r − γ q for γ = qᴴr, γ, and the norm of the first; mostly in one reduction."""
        qr, qq, rr = self.total(np.array(fetch(*map(vectors.inner, (q, q, r), (r, q, r))))).tolist()
        r, square = vectors.subtract_multiple(r, qr / qq, q), (rr - abs(qr) ** 2 / qq).real
        return r, qr / qq, math.sqrt(square) if _is_reliable(square, rr.real, r) else self.norm(r)

    def basis(self, storage: Storage, like: Array, length: int) -> Basis:
        """Return an empty basis."""
        return _DistributedBasis(storage.basis(like, length), self)

    def summed(self, x: Array) -> Array:
        """Return the sum of the ranks' vectors, which is the same on all to the last bit."""
        return to_like(self.total(to_host(x)), x)

    def whole(self, x: Array) -> Array:
        """Return the entries of all the ranks, in their order."""
        parts = sorted(self.total([(self._comm.Get_rank(), to_host(x))]), key=lambda part: part[0])
        return to_like(np.concatenate([part for _, part in parts]), x)


def _is_reliable(difference: float, square: float, like: Array) -> bool:
    """Say whether a `difference` of squares has kept two thirds of the digits of `square`."""
    return bool(difference > epsilon(like) ** (1 / 3) * square)


class _DistributedBasis(Basis):
    """Gram-Schmidt in one reduction.

    That reduction also measures the newest column of G = UᴴU. Then h = G⁻¹ Uᴴw is the exact
    projection, however U has been rounded, and ‖w − U h‖² = ‖w‖² − hᴴ Uᴴw needs no second one.
    """

    def __init__(self, local: Basis, space: Distributed) -> None:
        super().__init__(local.storage)
        self._local, self._space, self._gram = local, space, np.zeros((0, 0))

    def __len__(self) -> int:
        return len(self._local)

    def __getitem__(self, index: int) -> Array:
        return self._local[index]

    def append(self, x: Array, factor: float = 1.0) -> None:
        self._local.append(x, factor)
        self._gram = np.pad(self._gram, (0, 1))[-len(self) :, -len(self) :]

    def expand(self, y: Coefficients, a: float, x: Array) -> Array:
        return self._local.expand(y, a, x)

    def products(self, *columns: Array) -> np.ndarray:
        return self._local.products(*columns)

    def orthogonalize(self, w: Array, *scalars: Scalar) -> Remainder:
        return self._block_gram_schmidt(w, scalars)

    def _block_gram_schmidt(self, w: Array, scalars: tuple[Scalar, ...]) -> Remainder:
        fetched = [value.item() for value in fetch(*scalars)] if scalars else []
        if not len(self):
            return Remainder(vectors.copied(w), np.zeros(0), self._space.norm(w), fetched)
        coefficients = np.zeros(len(self))
        for _ in range(2):  # The second pass is made only after heavy cancellation.
            sums = np.append(self.products(w, self[-1]), fetch(vectors.inner(w, w))[0])
            sums = self._space.total(sums)
            (along, newest), square = sums[:-1].reshape(2, -1), sums[-1].real
            if not np.isfinite(square):
                return Remainder(w, coefficients, math.nan, fetched)
            self._gram = self._gram.astype(sums.dtype)
            self._gram[:, -1], self._gram[-1] = newest, newest.conj()
            if self.storage.half:
                self.storage.losses.append(float(abs(newest[:-1]).max(initial=0)))
            h = np.linalg.solve(self._gram, along)
            w, left = self.expand(-h, 1.0, w), square - np.vdot(h, along).real
            coefficients = coefficients + h
            if _is_reliable(left, square, w):
                break
        return Remainder(w, coefficients, math.sqrt(max(left, 0)), fetched)


@contextmanager
def checking(comm: Any) -> Iterator[None]:
    """Check the keywords in this block. An error ends the other ranks too, which have gone on."""
    try:
        yield
    except InputError:
        with nullcontext() if comm is None else Distributed(comm).session():
            raise
