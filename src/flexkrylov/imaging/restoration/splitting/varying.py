"""The data step for a blur that varies, which no FFT diagonalises.

The solver works on [A / √V; 1 / √D] x = [b / √V; z / √D], by products alone. In place of the
division of spectra stands a filter that undoes each region's own blur.
"""

from __future__ import annotations

import math
from typing import Any

from ....backend import arrays
from ....backend.arrays import Array, flat
from ....backend.compiler.fusion import fused
from ....backend.vectors import combine, multiply
from ....operators.protocol import Products
from ....operators.varying import VaryingBlur, VaryingInverse
from ..solving import iterates
from .data_step import DataStep
from .schedule import Pass, Quality
from .stack import Stack

#: A clipped pixel counts half if the model is this many σ below it.
SHORTFALL = 4


class VaryingStep(DataStep):
    """Keeps the last solution x, and (x − z) / D, which is the data's gradient there."""

    def __init__(self, stack: Stack, quality: Quality, method: str) -> None:
        self._scene = stack.members[0].scene
        parts = [(o.channel.kernel.psfs, o.scene.axes(), stack.data) for o in stack.members]
        self._blurs = [VaryingBlur(*some) for some in parts]
        self._inverses = [VaryingInverse(*some) for some in parts]
        # Its steps are needed in every pass, as the filter is never exact; and they gain less.
        quality = quality._replace(steps=3 * quality.steps)
        super().__init__(stack, quality, method)
        self._weights = stack.weights
        if stack.weights is None:
            ones = arrays.namespace(stack.data).ones_like(self._scene.crop(stack.data))
            self._weights = self._scene.padded(ones)
        self._seen = self._adjoint(self._weights)
        self._x, self._z, self._gradient = stack.data, stack.data, None
        self._due_each_pass = 1 + 2 * self._due_each_pass

    def start(self, z: Array) -> None:
        super().start(z)
        self._z = z

    def forward(self, x: Array) -> Array:
        images = [blur.forward(x[i, ...]) for i, blur in enumerate(self._blurs)]
        return self._scene.padded(arrays.stacked(images))

    def _adjoint(self, r: Array) -> Array:
        r = self._scene.crop(r)
        return arrays.stacked([blur.adjoint(r[i, ...]) for i, blur in enumerate(self._blurs)])

    def _inverse(self, v: Array, damping: float, *, freed: bool) -> Array:
        return arrays.stacked(
            [
                inverse(v[i, ...], damping, self._seen[i, ...] if freed else None)
                for i, inverse in enumerate(self._inverses)
            ]
        )

    def _solve(self, this: Pass, steps: int) -> Array:
        x, z, excess, damping = self._x, self._z, self.excess, this.damping
        if self._gradient is not None:
            pull = _pull(self._gradient, z, x, damping)
            x = combine(1.0, x, 1.0, self._inverse(pull, damping, freed=False))
            del pull
        if steps:
            hold = math.sqrt(damping) if excess is None else (damping / (1 + excess)) ** 0.5
            x = combine(1.0, x, 1.0, self._correction(x, z, hold, damping, steps))
        self._x, self._gradient = x, combine(damping, x, -damping, z)
        if excess is not None:
            self._gradient = self._gradient / (1 + excess)
        return x

    def _correction(self, x: Array, z: Array, hold: Array, damping: float, steps: int) -> Array:
        """Return what `x` is short of the solution by. `hold` is 1 / √D."""
        xp, stack, size, shape = arrays.namespace(x), self.stack, math.prod(x.shape), x.shape
        residual = combine(1.0, stack.data, -1.0, self.forward(x))
        clipped = 0.0 if stack.clipped is None else stack.clipped
        fit = _root_weights(self._weights, clipped, residual, damping)

        def stacked(image: Array, scene: Array) -> Array:
            return arrays.joined([flat(multiply(image, fit)), flat(multiply(scene, hold))])

        def adjoint(u: Array) -> Array:
            image, scene = (xp.reshape(part, shape) for part in (u[:size], u[size:]))
            return flat(
                combine(1.0, self._adjoint(multiply(image, fit)), 1.0, multiply(scene, hold))
            )

        def precondition(v: Array) -> Array:
            return flat(self._inverse(xp.reshape(v, shape), damping, freed=True))

        A = Products(
            (2 * size, size),
            lambda v: stacked(self.forward(xp.reshape(v, shape)), xp.reshape(v, shape)),
            adjoint,
        )
        step = arrays.zeros(size, x)
        for solver in iterates(self.method, A, stacked(residual, z - x), precondition, steps):
            step = solver.x
            self._record(solver.residual[:size])
        return xp.reshape(step, shape)


@fused
def _pull(_: Any, gradient: Array, z: Array, x: Array, damping: float) -> Array:
    return gradient + damping * (z - x)


@fused
def _root_weights(m: Any, weights: Array, clipped: Array, residual: Array, damping: float) -> Array:
    """Return √w. A clipped pixel counts as far as the model is below it, and a little near it."""
    below, above = m.abs2(m.maximum(residual, 0.0)), m.abs2(m.minimum(residual, 0.0))
    counts = below / (SHORTFALL**2 + below) + damping / (1 + above)
    return m.sqrt(m.minimum(weights + clipped * counts, 1.0))
