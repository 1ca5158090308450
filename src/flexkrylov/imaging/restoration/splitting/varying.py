"""The data step for a blur that varies, which no FFT diagonalises.

The Krylov method works on [A; √μ I] x = [b; √μ z], by products alone. Its preconditioner
undoes each region's own blur, and changes with the damping.
"""

from __future__ import annotations

import math
from typing import Any

from ....backend import arrays
from ....backend.arrays import Array
from ....backend.compiler.fusion import fused
from ....backend.vectors import combine, multiply, norm, scale
from ....operators.protocol import Products
from ....operators.varying import VaryingBlur, VaryingInverse
from ..observation import Observation
from .data_step import DataStep
from .schedule import Pass, Quality

#: With no weight at all, a saturated pixel that a pass has overshot would never come back.
SATURATED_WEIGHT = 0.05
#: The inverse is inexact at the image's edges, so a step shows about this share of what is to gain.
SHOWN = 0.15


class VaryingStep(DataStep):
    """Keeps the last solution x, and μ (x − z), which is the data's gradient there."""

    def __init__(self, observation: Observation, quality: Quality, method: str) -> None:
        super().__init__(observation, quality._replace(tolerance=SHOWN * quality.tolerance), method)
        o = observation
        parts = o.channel.kernel.psfs, o.scene.axes(), o.data
        known = (
            arrays.namespace(o.data).ones_like(o.data)
            if o.weights.holes is None
            else ~o.weights.holes
        )
        self._blur, self._inverse = VaryingBlur(*parts), VaryingInverse(*parts)
        self._seen = self._blur.adjoint(arrays.cast(known, o.data.dtype))
        self._x = self._anchor = self._previous_anchor = o.scene.extended(o.data)
        self._force: Array = None

    def set_anchor(self, z: Array) -> None:
        self._anchor = z

    def _solve(self, this: Pass, steps: int) -> Array:
        x, z = self._x, self._anchor
        if self._force is not None:
            z = combine(1 + this.momentum, z, -this.momentum, self._previous_anchor)
            gradient = _gradient(self._force, z, x, this.damping)
            x = combine(1.0, x, 1.0, self._inverse(gradient, this.damping))
            del gradient
        self._previous_anchor = self._anchor
        if steps:
            step = self._step(x, z, this.damping, steps)
            x = combine(1.0, x, 1.0, arrays.namespace(x).reshape(step, x.shape))
        self._x, self._force = x, combine(this.damping, x, -this.damping, z)
        return x

    def _step(self, x: Array, anchor: Array, damping: float, most: int) -> Array:
        """Return what `x` is short of the solution by."""
        o, xp = self.observation, arrays.namespace(x)
        root, rows, size = math.sqrt(damping), math.prod(o.scene.shape), math.prod(o.scene.grid)
        prediction = self._blur.forward(x)
        weights = self._weights(prediction)

        def weighted(image: Array) -> Array:
            return image if weights is None else multiply(image, weights)

        def stacked(image: Array, scene: Array) -> Array:
            return xp.concat([xp.reshape(part, (-1,)) for part in (weighted(image), scene)])

        def adjoint(u: Array) -> Array:
            scene = self._blur.adjoint(weighted(xp.reshape(u[:rows], o.scene.shape)))
            return combine(1.0, xp.reshape(scene, (-1,)), root, u[rows:])

        A = Products(
            (rows + size, size),
            lambda v: stacked(self._blur.forward(xp.reshape(v, o.scene.grid)), scale(root, v)),
            adjoint,
        )
        b = stacked(combine(1.0, o.data, -1.0, prediction), combine(root, anchor, -root, x))
        step = arrays.zeros(size, x)

        def precondition(v: Array) -> Array:
            return xp.reshape(
                self._inverse(xp.reshape(v, o.scene.grid), damping, self._seen), (-1,)
            )

        for solver in self._iterates(A, b, precondition, most):
            step = solver.x
            self._record(norm(solver.residual[:rows]))
        return step

    def _weights(self, prediction: Array) -> Array | None:
        """Return the weights. A saturated pixel has next to none once `prediction` is as bright."""
        o = self.observation
        weights = None if o.weights.holes is None else arrays.cast(~o.weights.holes, o.data.dtype)
        if o.weights.leeway is not None:
            trust = (1 + o.scene.crop(o.weights.leeway)) ** -0.5
            weights = trust if weights is None else weights * trust
        if o.weights.clipped is None:
            return weights
        explained = arrays.cast(o.weights.clipped & (prediction >= o.data), o.data.dtype)
        return (1 - (1 - SATURATED_WEIGHT) * explained) * (1 if weights is None else weights)


@fused
def _gradient(_: Any, force: Array, anchor: Array, x: Array, damping: float) -> Array:
    return force + damping * (anchor - x)
