"""The QR factorisation of a growing Hessenberg matrix, by Givens rotations on the host."""

from __future__ import annotations

import math
from collections import deque
from typing import Any

from ...backend.arrays import epsilon
from ..health import ROUNDINGS
from ..result import Breakdown
from ..task import Start


class Rotations:
    """Reduces [N, β₁e₁] to [G, f] a column at a time; a window makes both banded."""

    def __init__(self, start: Start, window: int | None) -> None:
        #: Up to its sign, the least value of ‖N y − β₁e₁‖.
        self.phi, self._rounding = start.residual_norm, ROUNDINGS * epsilon(start.r)
        #: The two numbers in r_k = keep r_{k-1} + weight u_{k+1}.
        self.residual_update: tuple[float, complex] = 0.0, self.phi
        self._rotations: deque[tuple[complex, float]] = deque(maxlen=window)

    @property
    def numbers(self) -> list[complex]:
        """φ, and then the cosine and the sine of each rotation."""
        return [self.phi, *(x for rotation in self._rotations for x in rotation)]

    def push(self, n: list[Any]) -> tuple[list[Any], float, complex]:
        """Take a column of N; return that of G above the diagonal, the diagonal, and f's entry."""
        # Once the window is full, the oldest rotation fills in one entry above the band.
        g = [0.0] * (len(self._rotations) + 2 - len(n)) + n
        for i, (c, s) in enumerate(self._rotations):
            g[i], g[i + 1] = c.conjugate() * g[i] + s * g[i + 1], c * g[i + 1] - s * g[i]
        rho = math.hypot(abs(g[-2]), g[-1].real)
        if rho <= self._rounding * math.hypot(*map(abs, g)):
            raise Breakdown  # A z is in the span of A Z, so N has lost its full rank.
        c, s = g[-2] / rho, g[-1].real / rho
        self._rotations.append((c, s))
        f, self.phi = c.conjugate() * self.phi, -s * self.phi
        self.residual_update = s * s, c.conjugate() * self.phi
        return g[:-2], rho, f
