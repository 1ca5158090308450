"""The unknowns of `completion`: the missing pixels, of which the clipped ones have lower bounds."""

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


class MissingPixels:
    """The margins, the holes and the clipped pixels, as a short vector."""

    def __init__(self, observation: Observation) -> None:
        scene, weights, image = observation.scene, observation.weights, observation.data
        frames = tuple(image.shape[: image.ndim - len(scene.grid)])
        if flags := [part for part in (weights.holes, weights.clipped) if part is not None]:
            subset = Subset.where(~scene.padded(~functools.reduce(operator.or_, flags)))
        else:
            subset = Subset.margins((*frames, *scene.shape), (*frames, *scene.grid), image)
        self.size, self.take, self.spread = subset.size, subset.take, subset.spread
        self.has_bounds = weights.clipped is not None
        #: How far each is above its bound, and by how much the last solve raised it.
        self._slack: Array = None
        self._last_rise: Array = None
        if self.has_bounds:
            bounded = arrays.cast(subset.take(scene.padded(weights.clipped)), image.dtype)
            self._slack = (1 - bounded) * (UNBOUNDED * observation.channel.contrast)

    def begin(self, repeat: float, inverse: Precondition) -> Precondition:
        """Repeat a share of the last rise; return `inverse` for the pixels that are free to move.

        One that is at its bound stays there, unless the first gradient pulls it up.
        """
        if not self.has_bounds:
            return inverse
        self._start = combine(1.0, self._slack, repeat, self._last_rise) if repeat else self._slack
        free = None

        def precondition(v: Array) -> Array:
            nonlocal free
            free = _free(v, self._start) if free is None else free
            return multiply(inverse(multiply(v, free)), free)

        return precondition

    def within_bounds(self, rise: Array) -> Array:
        """Return the `rise` that a solve has found, as far as the bounds allow it."""
        if self.has_bounds:
            rise = at_least(rise, -self._start)
            slack = self._start + rise
            self._slack, self._last_rise = slack, slack - self._slack
        return rise


@fused
def _free(m: Any, gradient: Array, slack: Array) -> Array:
    return m.where(m.maximum(slack, gradient) > 0, 1 + 0 * slack, 0.0)
