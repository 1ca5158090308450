"""The fit for a blur that no FFT diagonalises. It needs only products, and an approximate inverse.

FaFLSQR works on the image's residual and the penalty's, one below the other. Its preconditioner
undoes each region's own blur, and changes with the damping.
"""

from __future__ import annotations

import math
from typing import Any

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.compiler.fusion import fused
from ...backend.vectors import combine, multiply, norm, scale
from ...operators.protocol import Fresh
from ...operators.varying import VaryingBlur, VaryingInverse
from .annealing import Pass, Quality
from .fit import Fit
from .observation import Observation

#: With no weight at all, a saturated pixel that a pass has overshot would never come back.
SATURATED_WEIGHT = 0.05
#: The inverse is inexact at the image's edges, so a step shows about this share of what is to gain.
SHOWN = 0.15


class VaryingFit(Fit):
    """Keeps the last solution and the force with which the data held it from its anchor."""

    def __init__(self, observation: Observation, quality: Quality, method: str) -> None:
        super().__init__(observation, quality._replace(tolerance=SHOWN * quality.tolerance), method)
        o = observation
        parts = o.channel.kernel.psfs, o.axes(), o.data
        known = arrays.namespace(o.data).ones_like(o.data) if o.holes is None else ~o.holes
        self._blur, self._inverse = VaryingBlur(*parts), VaryingInverse(*parts)
        self._seen = self._blur.adjoint(arrays.cast(known, o.data.dtype))
        self._x = self._last = o.extended(o.data)
        self._force: Array = None

    def solve(self, scenes: list[Array], this: Pass, most: int) -> Array:
        o, xp, before, x = self.observation, arrays.namespace(self._x), self._last, self._x
        anchor = self._last = before if (scene := scenes.pop(0)) is None else scene
        if self._force is not None:
            anchor = combine(1 + this.momentum, anchor, -this.momentum, before)
            gradient = _gradient(self._force, anchor, x, this.damping)
            x = combine(1.0, x, 1.0, self._inverse(gradient, this.damping))
            del gradient
        del before, scene
        if most and not self._rests():
            x = combine(1.0, x, 1.0, xp.reshape(self._step(x, anchor, this.damping, most), o.grid))
        self._x, self._force = x, combine(this.damping, x, -this.damping, anchor)
        return x

    def _step(self, x: Array, anchor: Array, damping: float, most: int) -> Array:
        """Return what `x` is short of the solution by."""
        o, xp = self.observation, arrays.namespace(x)
        root, rows, size = math.sqrt(damping), math.prod(o.shape), math.prod(o.grid)
        prediction = self._blur.forward(x)
        weights = self._weights(prediction)

        def weighted(image: Array) -> Array:
            return image if weights is None else multiply(image, weights)

        def stacked(image: Array, scene: Array) -> Array:
            return xp.concat([xp.reshape(part, (-1,)) for part in (weighted(image), scene)])

        def adjoint(u: Array) -> Array:
            scene = self._blur.adjoint(weighted(xp.reshape(u[:rows], o.shape)))
            return combine(1.0, xp.reshape(scene, (-1,)), root, u[rows:])

        A = Fresh(
            (rows + size, size),
            lambda v: stacked(self._blur.forward(xp.reshape(v, o.grid)), scale(root, v)),
            adjoint,
        )
        b = stacked(combine(1.0, o.data, -1.0, prediction), combine(root, anchor, -root, x))
        step = arrays.zeros(size, x)

        def precondition(v: Array) -> Array:
            return xp.reshape(self._inverse(xp.reshape(v, o.grid), damping, self._seen), (-1,))

        for solver in self._steps(A, b, precondition, most):
            step = solver.x
            self._record(norm(solver.residual[:rows]))
        return step

    def _weights(self, prediction: Array) -> Array | None:
        """Return the weights. A saturated pixel has next to none once `prediction` is as bright."""
        o = self.observation
        weights = None if o.holes is None else arrays.cast(~o.holes, o.data.dtype)
        if o.saturated is None:
            return weights
        explained = arrays.cast(o.saturated & (prediction >= o.data), o.data.dtype)
        return (1 - (1 - SATURATED_WEIGHT) * explained) * (1 if weights is None else weights)


@fused
def _gradient(_: Any, force: Array, anchor: Array, x: Array, damping: float) -> Array:
    return force + damping * (anchor - x)
