"""The discrepancy principle for `minimize`: λ moves until ‖r‖ is the noise's norm."""

from __future__ import annotations

import math

from ..hybrid.rules.discrepancy import SAFETY

#: log λ moves by this many times the residual's logarithmic distance from its target, ...
GAIN = 3.0
#: ... but by no more than a stride. That shrinks when the target is crossed, and else grows.
FIRST_STRIDE, LONGEST_STRIDE, SHRINK, GROW = 0.3, 0.4, 0.5, 1.1
#: The residual lags behind λ, so it is judged by where so many more steps would take it.
LOOK_AHEAD = 4.0
#: Once x has settled, the gain grows by this factor a move, within these limits, and shrinks when
#: the target is crossed. The residual is judged by where this share more steps would take it.
SETTLED_GROW, GAINS, SETTLED_STRIDE, HORIZON = 1.1, (1.0, 30.0), 1.0, 0.3
#: The target is met within this share.
TOLERANCE = 2e-3
#: It is far off at this logarithmic distance.
FAR = 0.2
#: λ stays within this factor of its start.
RANGE = 1e12


class Discrepancy:
    """A controller for λ. It may also accept any residual below the `target`."""

    def __init__(self, target: float, lam: float, *, or_below: bool = False) -> None:
        self._target, self._least = target, 0.0 if or_below else -math.inf
        self._stride, self._error, self._trend, self._move = FIRST_STRIDE, math.inf, 0.0, 0.0
        self._gain = GAINS[0]
        self._range = lam / RANGE, lam * RANGE

    @property
    def is_met(self) -> bool:
        """Whether the residual is at its target."""
        return abs(self._error) <= TOLERANCE

    @property
    def is_missed(self) -> bool:
        """Whether a solve that ends here has failed to find its λ."""
        return abs(self._error) > math.log(SAFETY)

    @property
    def is_far(self) -> bool:
        """Whether the residual is still far above a noise that was given."""
        return self._least < 0 and self._error > FAR

    @property
    def is_hopeless(self) -> bool:
        """Whether λ has gone one way for so long that the gain is at its largest."""
        return self._gain == GAINS[1]

    def error(self, residual_norm: float) -> float:
        """Take note of a step's residual, and return its distance from the target, up to 1."""
        error = max(math.log(max(residual_norm, 1e-300) / self._target), self._least)
        self._trend = error - self._error if math.isfinite(self._error) else 0.0
        self._error = error
        return min(max(abs(error), TOLERANCE), 1.0)

    def after_step(self, lam: float) -> float:
        """Return the next λ, while x is still on its way."""
        if not (move := -GAIN * self._lasting_error(LOOK_AHEAD)):
            return lam
        factor = SHRINK if move * self._move < 0 else GROW
        self._stride = min(self._stride * factor, LONGEST_STRIDE)
        return self._moved(lam, move, self._stride)

    def after_stage(self, lam: float, k: int) -> float:
        """Return the next λ, once x has about settled for this one, at step `k`."""
        if not (error := self._lasting_error(HORIZON * k)):
            return lam
        factor = SHRINK if error * self._move > 0 else SETTLED_GROW
        self._gain = min(max(self._gain * factor, GAINS[0]), GAINS[1])
        return self._moved(lam, -self._gain * error, SETTLED_STRIDE)

    def _lasting_error(self, steps: float) -> float:
        """Return as much of the error as would be left after so many more `steps`."""
        error, expected = self._error, self._error + steps * self._trend
        if expected * error <= 0 or abs(error) <= TOLERANCE / 2:
            return 0.0
        return min(error, expected, key=abs)

    def _moved(self, lam: float, move: float, stride: float) -> float:
        self._move = math.copysign(min(abs(move), stride), move)
        return min(max(lam * math.exp(self._move), self._range[0]), self._range[1])
