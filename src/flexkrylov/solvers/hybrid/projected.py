"""The small regularised problem of a hybrid step, on the host in double precision."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...backend.arrays import Array
from ...forking import cached_property


@dataclass(frozen=True, eq=False)
class ProjectedProblem:
    """The problem min ‖N y − β e₁‖² + λ² ‖J y‖² at step k, as a parameter rule sees it.

    The methods take one λ or an array of them.

    Attributes
    ----------
    matrix
        N, of shape (k + 1, k).
    beta
        β, the norm of the residual at the start.
    rows
        The length of b.
    noise_norm
        The solver's `noise_norm`, or None.
    penalty
        J, or None for the identity.
    lift
        Turns k + 1 coefficients t into the long vector U t.
    memory
        Where a rule may keep what it needs at later steps; empty again at a restart.
    """

    matrix: np.ndarray
    beta: float
    rows: int
    noise_norm: float | None
    penalty: np.ndarray | None
    lift: Callable[[np.ndarray], Array]
    memory: dict[str, object]

    @property
    def k(self) -> int:
        """The number of steps since the start, or since the last restart."""
        return int(self.matrix.shape[1])

    @cached_property
    def _decomposition(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return P, s and X with N X = P[:, :k], for unitary P, and (J X)ᴴ J X = diag(s⁻²)."""
        if self.penalty is None:
            left, s, right = np.linalg.svd(self.matrix)
            return left, s, right.conj().T / s
        # N has full rank but J need not, so it is N that gets inverted.
        left, triangle = np.linalg.qr(self.matrix, mode="complete")
        inverse = np.linalg.inv(triangle[:-1])
        _, weights, right = np.linalg.svd(self.penalty @ inverse)
        weights = np.pad(weights, (0, self.k - len(weights)))[::-1]
        right = right.conj().T[:, ::-1]
        left[:, :-1] = left[:, :-1] @ right
        # What J does not see gets a huge but finite value.
        floor = np.finfo(float).eps * (weights[-1] or np.finfo(float).eps)
        return left, 1 / np.maximum(weights, floor), inverse @ right

    @property
    def singular_values(self) -> np.ndarray:
        """The singular values s of N, largest first; with a penalty, those of the pair (N, J)."""
        return self._decomposition[1]

    @property
    def coefficients(self) -> np.ndarray:
        """The k + 1 coordinates c of β e₁ in the left singular vectors."""
        return np.asarray(self.beta * self._decomposition[0][0].conj())

    def filter_factors(self, lam: float | np.ndarray) -> np.ndarray:
        """Return s² / (s² + λ²), along a last axis of length k."""
        return np.asarray(1 / (1 + self._ratios(lam)))

    def residual_norm(self, lam: float | np.ndarray) -> np.ndarray:
        """Return ‖N y − β e₁‖, which is also ‖b − A x‖."""
        c, ratios = abs(self.coefficients) / self.beta, self._ratios(lam)
        missed = c[:-1] * ratios / (1 + ratios)
        return np.asarray(self.beta * np.sqrt(np.sum(missed**2, axis=-1) + c[-1] ** 2))

    def solution(self, lam: float) -> np.ndarray:
        """Return y."""
        if "_decomposition" in self.__dict__ or self.penalty is not None:
            filtered = self.filter_factors(lam) * self.coefficients[:-1]
            return np.asarray(self._decomposition[2] @ filtered)
        from scipy.linalg import get_lapack_funcs

        # A QR factorisation of [λI, 0; N, β e₁] takes a tenth of the time of the SVD.
        below = np.column_stack([self.matrix, self.beta * np.eye(self.k + 1, 1)])
        above = np.diag(np.append(np.full(self.k, lam), 0)).astype(below.dtype)
        tpqrt, trtrs = get_lapack_funcs(("tpqrt", "trtrs"), (below,))
        factor = tpqrt(0, min(self.k + 1, 32), above, below)[0]
        return np.asarray(trtrs(factor[:-1, :-1], factor[:-1, -1])[0])

    def misfit(self, y: np.ndarray) -> np.ndarray:
        """Return β e₁ − N y; `lift` turns it into b − A x."""
        t = -(self.matrix @ y)
        t[0] += self.beta
        return np.asarray(t)

    def _ratios(self, lam: float | np.ndarray) -> np.ndarray:
        return np.asarray((np.asarray(lam)[..., None] / self.singular_values) ** 2)
