"""The losses, as functions of y = A x. Each works on this rank's rows alone."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array, Scalar
from ...backend.compiler.fusion import fused
from ...backend.spaces import Space
from ...backend.vectors import at_least, at_most, combine, inner, multiply
from ...errors import InputValueError

#: Huber's threshold in standard deviations, for 95 % efficiency; and the RMS of unit Gaussian noise
#: that is clipped there.
HUBER, CLIPPED_RMS = 1.345, 0.8427
#: The σ of the residuals solves mean(min(r², c² σ²)) = κ σ², which half of them may be outliers in.
SCALE_CUT, SCALE_MEAN = 1.041, 0.5419
#: Below this share of a count, Poisson's loss goes on as a parabola, so any y has a finite loss.
LEAST_SHARE = 1e-3
#: Where x ≥ 0 keeps y ≥ 0 already, a steep parabola at a count of 0 would only stall the solve.
BOUNDED_SHARE = 0.1


class Squares:
    """½ ‖w (b − y)‖², and the base of the other losses."""

    #: Huber's threshold.
    scale = 0.0
    #: Whether the parabola of `derivatives` lies above the loss, so that its minimum is a descent.
    majorizes = True

    def __init__(self, b: Array, weights: Array, space: Space) -> None:
        self.b, self._w = b, weights
        self._w2 = None if weights is None else weights * weights

    def offset(self, unit: float) -> float:
        """Return what the stated loss exceeds `sums` by, for a b that is given in `unit`."""
        return 0.0

    def _residual(self, y: Array) -> Array:
        r = combine(1.0, y, -1.0, self.b)
        return r if self._w is None else multiply(r, self._w)

    def sums(self, y: Array) -> list[Scalar]:
        """Return the loss, ‖w (b − y)‖², and whatever `adapt` needs."""
        square = inner(r := self._residual(y), r)
        return [0.5 * square, square]

    def derivatives(self, y: Array) -> tuple[Array, Array]:
        """Return the gradient by y, and the curvature of each entry; None if that is 1."""
        r = combine(1.0, y, -1.0, self.b)
        return (r, None) if self._w2 is None else (multiply(r, self._w2), self._w2)

    def bend(self, y: Array, other: Array) -> Scalar:
        """Return ⟨loss′(y) − loss′(other), y − other⟩."""
        move = combine(1.0, y, -1.0, other)
        if type(self) is Squares:
            return inner(move, move if self._w2 is None else multiply(move, self._w2))
        return inner(self.derivatives(y)[0] - self.derivatives(other)[0], move)

    def adapt(self, totals: np.ndarray) -> float:
        """Learn from the `sums` of all ranks; return the norm that should match the noise's."""
        return math.sqrt(totals[1])


class Huber(Squares):
    """½ r² up to |r| = `scale`, and linear beyond, for r = w (b − y)."""

    def __init__(self, b: Array, weights: Array, space: Space, scale: float | None) -> None:
        super().__init__(b, weights, space)
        xp = arrays.namespace(b)
        known = b.shape[0] if weights is None else int(xp.count_nonzero(weights))
        self._count, self._given = max(float(space.total(np.array(known))), 1.0), scale is not None
        size = space.norm(self._residual(arrays.zeros(b.shape[0], b))) / math.sqrt(self._count)
        self._least = 10 * arrays.epsilon(b) * size or 1e-30
        self.scale = scale or max(HUBER * size, self._least)

    def sums(self, y: Array) -> list[Scalar]:
        size = abs(self._residual(y))
        inside, cut = at_most(size, self.scale), at_most(size, SCALE_CUT / HUBER * self.scale)
        clipped = inner(inside, inside)
        return [inner(inside, size) - 0.5 * clipped, inner(size, size), clipped, inner(cut, cut)]

    def derivatives(self, y: Array) -> tuple[Array, Array]:
        curvature = self.scale / at_least(abs(self._residual(y)), self.scale)
        curvature = curvature if self._w2 is None else curvature * self._w2
        return multiply(combine(1.0, y, -1.0, self.b), curvature), curvature

    def adapt(self, totals: np.ndarray) -> float:
        if not self._given:
            self.scale = max(HUBER * math.sqrt(totals[3] / self._count / SCALE_MEAN), self._least)
        return math.sqrt(totals[2]) / CLIPPED_RMS


class Poisson(Squares):
    """Σ w² (y − b log y). `sums` has it less its value at y = b, so that rounding hides no gain."""

    majorizes = False

    def __init__(self, b: Array, weights: Array, space: Space, *, bounded: bool) -> None:
        super().__init__(b, weights, space)
        xp = arrays.namespace(b)
        if arrays.is_complex(b) or xp.any(b < 0):
            raise InputValueError("b is complex or has negative entries; for Poisson pass counts")
        lit = b > 0
        logs = b - b * xp.log(xp.where(lit, b, xp.ones_like(b)))
        sums = [self._weighted_sum(logs), xp.sum(b), xp.sum(arrays.cast(lit, b.dtype))]
        sums.append(self._weighted_sum(b))
        self._at_b, total, count, self._counts = space.total(np.array(arrays.fetch(*sums))).tolist()
        # A count of 0 has a loss of y alone. Its parabola keeps y from going below 0.
        wall = (BOUNDED_SHARE if bounded else LEAST_SHARE) * (total / count if count else 1.0)
        self._knee = xp.where(lit, LEAST_SHARE * b, b + wall)
        self._bend = xp.where(lit, b / self._knee, xp.ones_like(b)) / self._knee

    def offset(self, unit: float) -> float:
        return float(self._at_b - math.log(unit) * self._counts)

    def _weighted_sum(self, values: Array) -> Scalar:
        return arrays.namespace(values).sum(values if self._w2 is None else values * self._w2)

    def sums(self, y: Array) -> list[Scalar]:
        xp, b = arrays.namespace(y), self.b
        above, below = _parted(y, b, self._knee)
        ratio = xp.where(b > 0, above / at_least(b, self._knee), xp.ones_like(b))
        tail = below * (1 - b / self._knee + 0.5 * self._bend * below)
        return [self._weighted_sum(above - b - b * xp.log(ratio) + tail), super().sums(y)[1]]

    def derivatives(self, y: Array) -> tuple[Array, Array]:
        above, below = _parted(y, self.b, self._knee)
        gradient, curvature = _poisson_derivatives(above, below, self.b, self._knee, self._bend)
        return (
            (gradient, curvature)
            if self._w2 is None
            else (gradient * self._w2, curvature * self._w2)
        )


@fused
def _parted(m: Any, y: Array, b: Array, knee: Array) -> tuple[Array, Array]:
    """Return y as its part down to where the parabola begins, and the part below that."""
    above = m.maximum(y, m.where(b > 0, knee, 0.0))
    return above, y - above


@fused
def _poisson_derivatives(
    m: Any, above: Array, below: Array, b: Array, knee: Array, bend: Array
) -> tuple[Array, Array]:
    y = m.maximum(above, knee)
    # Where the count is 0, 1 / y keeps a step from overshooting the wall at y = 0.
    curvature = m.where(below < 0, bend, m.where(b > 0, b / (y * y), 0.5 / y))
    return 1 - b / y + bend * below, curvature
