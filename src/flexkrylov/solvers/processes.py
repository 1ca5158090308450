"""The two flexible Golub-Kahan processes, which both build A Z_k = U_{k+1} N_k."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backend.arrays import Array, zeros
from ..backend.basis import Remainder, Storage
from ..backend.vectors import combine, divide_by_root, inner, scale
from ..operators.protocol import Fresh, Operator
from .health import check_step, negligible
from .result import Breakdown

Precondition = Callable[[Array], Array]


class Step(NamedTuple):
    """What step k adds. With a window, a column holds its last entries only."""

    z: Array
    #: A z, valid until the next product.
    Az: Array
    #: Column k of N, ending in β_{k+1}.
    n: np.ndarray
    #: The coefficients of Aᴴ u_k on the vectors v, ending in that of v_k.
    t: np.ndarray
    #: The norm of what Aᴴ u_k adds to the earlier vectors v.
    novelty: float


class Process(ABC):
    """What the processes share: the long recurrence that keeps U orthonormal."""

    def __init__(self, A: Operator, r0: Array, beta: float, storage: Storage) -> None:
        self.A, self.beta = A, beta
        self.U = storage.basis(r0)
        self.U.append(scale(1 / self.beta, r0))
        #: A lower bound on ‖A‖ that does not depend on the preconditioner.
        self.norm_estimate = 0.0
        self._adjoint_product: Array = None

    @abstractmethod
    def step(self, precondition: Precondition) -> Step:
        """Take step k, given the function that applies M_k⁻¹."""

    @property
    @abstractmethod
    def v(self) -> Array:
        """The newest v, normalised."""

    @abstractmethod
    def gradient_norm(self, step: Step, keep: float, weight: complex) -> float:
        """Return ‖Aᴴ r_{k-1}‖ after step k, where r_{k-1} = keep r_{k-2} + weight u_k."""

    def adjoint_product(self) -> Array:
        """Return Aᴴ u for the newest u. Asking ahead of the next step costs no extra product."""
        if self.beta == 0:
            raise Breakdown
        if self._adjoint_product is None:
            self._adjoint_product = self.A.rmatvec(self.U[-1])
        return self._adjoint_product

    def _exhausted(self, novelty: float) -> bool:
        self.norm_estimate = max(self.norm_estimate, novelty)
        return negligible(novelty, self.norm_estimate, self.U[-1])

    def _extend(self, rest: Remainder) -> np.ndarray:
        """Append u_{k+1} and return column k of N. At an exact solution both u and β are 0."""
        column = rest.coefficients.tolist()
        solved = negligible(rest.norm, math.hypot(*map(abs, column)), rest.vector)
        self.beta = 0.0 if solved else rest.norm
        self.U.append(rest.vector, 0.0 if solved else 1 / self.beta)
        self._adjoint_product = None
        return np.array([*column, self.beta])


class FaFGK(Process):
    """Fast flexible Golub-Kahan: a short recurrence for v, and a long one for u.

    v is kept as α v, and its division by α folded into the next step's coefficient.
    """

    _v: Array = None
    _alpha = 1.0

    @property
    def v(self) -> Array:
        return scale(1 / self._alpha, self._v)

    def step(self, precondition: Precondition) -> Step:
        beta, v = self.beta, self.adjoint_product()
        if self._v is None:
            # A copy, since a user's A may reuse the array that it returned.
            v, beta = v if isinstance(self.A, Fresh) else scale(1.0, v), 0.0
        else:
            v = combine(1.0, v, -beta / self._alpha, self._v)
        self._v, self._adjoint_product = v, None
        z = precondition(v)
        zv = inner(z, v)
        vv = zv if z is v else inner(v, v)
        z = divide_by_root(z, zv)
        Az = self.A.matvec(z)
        rest = self.U.orthogonalize(Az, vv, zv)

        vv, zv = rest.riders
        novelty = math.sqrt(vv.real)
        check_step(vv, zv, rest.norm, exhausted=self._exhausted(novelty))
        self._alpha = math.sqrt(zv.real)
        return Step(z, Az, self._extend(rest), np.array([beta, self._alpha]), novelty)

    def gradient_norm(self, step: Step, keep: float, weight: complex) -> float:
        return abs(weight) * step.novelty  # Aᴴ r_{k-1} is a multiple of v_k.


class FGK(Process):
    """Flexible Golub-Kahan: long recurrences keep both U and V orthonormal."""

    def __init__(self, A: Operator, r0: Array, beta: float, storage: Storage) -> None:
        super().__init__(A, r0, beta, storage)
        self._V = storage.basis(zeros(A.shape[1], r0))
        self._gradient = np.zeros(0)  # Aᴴ r, in the coordinates of V.

    @property
    def v(self) -> Array:
        return scale(1.0, self._V[-1])

    def step(self, precondition: Precondition) -> Step:
        v, t, novelty, _ = self._V.orthogonalize(self.adjoint_product())
        check_step(novelty, 1.0, 0.0, exhausted=self._exhausted(novelty))
        self._V.append(v, 1 / novelty)
        z = scale(1.0, precondition(self._V[-1]))  # A copy: with M = I it is a row of V.
        Az = self.A.matvec(z)
        rest = self.U.orthogonalize(Az, inner(z, self._V[-1]))

        check_step(1.0, rest.riders[0], rest.norm, exhausted=False)
        return Step(z, Az, self._extend(rest), np.append(t, novelty), novelty)

    def gradient_norm(self, step: Step, keep: float, weight: complex) -> float:
        earlier = np.append(keep * self._gradient, 0)
        self._gradient = earlier[-len(step.t) :] + weight * step.t
        return math.hypot(*abs(self._gradient))
