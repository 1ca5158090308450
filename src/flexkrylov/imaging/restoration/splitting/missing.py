"""The unknowns of `completion`: the missing pixels, and the errors of the doubtful ones.

A pixel with the weight 1 / (1 + e) is one of weight 1 whose value may be moved by s, at the cost
s² / e. A missing pixel is moved at no cost, and a clipped one only upwards.
"""

from __future__ import annotations

import functools
import operator
from typing import Any

from ....backend import arrays
from ....backend.arrays import Array
from ....backend.compiler.fusion import fused
from ....backend.subsets import Subset
from ....backend.vectors import at_least, combine, multiply
from ....solvers.recurrence import Precondition
from ..observation import Observation

#: A pixel that has no bound may fall by this many times the image's contrast.
UNBOUNDED = 1e6
#: A pixel with less leeway than this counts as known.
LEAST_LEEWAY = 0.3


class MissingPixels:
    """The margins, the holes, and the clipped and the doubtful pixels, as a short vector."""

    def __init__(self, observation: Observation) -> None:
        scene, weights, image = observation.scene, observation.weights, observation.data
        frames = tuple(image.shape[: image.ndim - len(scene.grid)])
        absent = [part for part in (weights.holes, weights.clipped) if part is not None]
        doubtful = [] if weights.leeway is None else [scene.crop(weights.leeway) > LEAST_LEEWAY]
        if flags := absent + doubtful:
            subset = Subset.where(~scene.padded(~functools.reduce(operator.or_, flags)))
        else:
            subset = Subset.margins((*frames, *scene.shape), (*frames, *scene.grid), image)
        self.size, self.take, self.spread = subset.size, subset.take, subset.spread

        def taken(flags: Array) -> Array:
            return arrays.cast(subset.take(scene.padded(flags)), image.dtype)

        self.has_bounds = weights.clipped is not None
        #: 1 / √e, or None if all move at no cost.
        self.stiffness: Array = None
        if doubtful:
            held = functools.reduce(operator.and_, [~part for part in absent], doubtful[0])
            self.stiffness = taken(held) * at_least(self.take(weights.leeway), LEAST_LEEWAY) ** -0.5
        #: Whether it matters how far each pixel has been moved.
        self.is_tracked = self.has_bounds or self.stiffness is not None
        #: That distance, and its part from the last solve.
        self.moved: Array = arrays.zeros(self.size, image) if self.is_tracked else None
        self._last_rise: Array = None
        if self.has_bounds:
            self._lowest = (taken(weights.clipped) - 1) * (UNBOUNDED * observation.channel.contrast)

    def begin(self, repeat: float, inverse: Precondition, damping: float) -> Precondition:
        """Repeat a share of the last rise; return `inverse` for the pixels that are free to move.

        One that is at its bound stays there, unless the first gradient pulls it up.
        """
        if not self.is_tracked:
            return inverse
        self._before = self.moved
        if repeat:
            self.moved = combine(1.0, self.moved, repeat, self._last_rise)
        scales = None

        def precondition(v: Array) -> Array:
            nonlocal scales
            if scales is None:
                scales = _free(v, self.moved - self._lowest) if self.has_bounds else 1.0
                if self.stiffness is not None:
                    scales = scales * (1 + self.stiffness**2 / damping) ** -0.5
            return multiply(inverse(multiply(v, scales)), scales)

        return precondition

    def within_bounds(self, rise: Array) -> Array:
        """Return the `rise` that a solve has found, as far as the bounds allow it."""
        if self.has_bounds:
            rise = at_least(rise, self._lowest - self.moved)
        if self.is_tracked:
            self.moved = self.moved + rise
            self._last_rise = self.moved - self._before
        return rise


@fused
def _free(m: Any, gradient: Array, slack: Array) -> Array:
    return m.where(m.maximum(slack, gradient) > 0, 1 + 0 * slack, 0.0)
