"""The discrepancy principle for `minimize`: λ moves until ‖r‖ is the noise's norm."""

from __future__ import annotations

import math

#: log λ moves by this many times the residual's logarithmic distance from its target, ...
GAIN = 3.0
#: ... but by no more than a stride. That shrinks when the target is crossed, and else grows.
FIRST_STRIDE, LONGEST_STRIDE, SHRINK, GROW = 0.3, 0.4, 0.5, 1.1
#: The residual lags behind λ, so it is judged by where so many more steps would take it.
LOOK_AHEAD = 4.0
#: The target is met within this share.
TOLERANCE = 2e-3
#: λ stays within this factor of its start.
RANGE = 1e12


class Discrepancy:
    """A controller for λ."""

    def __init__(self, target: float, lam: float) -> None:
        self._target, self._stride, self._error, self._move = target, FIRST_STRIDE, math.inf, 0.0
        self._range = lam / RANGE, lam * RANGE

    @property
    def is_met(self) -> bool:
        """Whether the residual is at its target."""
        return abs(self._error) <= TOLERANCE

    def updated(self, lam: float, residual_norm: float) -> float:
        """Return λ for the next step."""
        error = math.log(max(residual_norm, 1e-300) / self._target)
        trend = error - self._error if math.isfinite(self._error) else 0.0
        self._error, expected = error, error + LOOK_AHEAD * trend
        if expected * error <= 0 or abs(error) <= TOLERANCE / 2:
            return lam
        move = -GAIN * min(error, expected, key=abs)
        self._stride = min(
            self._stride * (SHRINK if move * self._move < 0 else GROW), LONGEST_STRIDE
        )
        self._move = math.copysign(min(abs(move), self._stride), move)
        return min(max(lam * math.exp(self._move), self._range[0]), self._range[1])
