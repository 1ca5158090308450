"""The solve of a pass: minimise ‖w (image − A x)‖² + μ ‖x − anchor‖², by FaFLSQR.

The anchor is what the prior made of the last solve. A subclass supplies the blur A, and an
approximate inverse of AᵀA + μ. That inverse predicts the solution, and is the preconditioner, which
changes with μ. What it cannot know (the crop, the weights, the holes) the Krylov steps make up for.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.fusion import fused
from ...backend.vectors import multiply, norm
from ...operators.protocol import Products
from ...solvers.methods import SOLVERS
from ...solvers.result import Iterate
from .annealing import Pass, Quality
from .observation import Observation

#: After a solve that found the prediction good enough, this many passes rely on theirs.
RESTS = 2


class Fit(ABC):
    """The solves of one channel. They work on coordinates of the scene that a subclass chooses."""

    #: The norm of a scene is that of its coordinates times this, which broadcasts to them.
    metric: Any = 1.0

    def __init__(self, observation: Observation, quality: Quality, method: str) -> None:
        self.observation, self._quality, self._solver = observation, quality, SOLVERS[method]
        self._rests = 0

    @abstractmethod
    def predict(self, scene: Array | None, this: Pass) -> tuple[Array, Array]:
        """Return a guess at the solution, and the anchor less that; `scene` is None at first."""

    @abstractmethod
    def correct(self, guess: Array, step: Array | None, this: Pass) -> Array:
        """Learn from the `step` that the guess was short by, if known; return the solution's scene."""

    @abstractmethod
    def blur(self, x: Array) -> Array:
        """Return A x, an image."""

    @abstractmethod
    def adjoint(self, image: Array) -> Array:
        """Return Aᵀ `image`."""

    @abstractmethod
    def invert(self, x: Array, damping: float) -> Array:
        """Apply the approximate inverse of AᵀA + damping metric²."""

    def solve(self, scenes: list[Array], this: Pass, most: int) -> tuple[Array, list[float]]:
        """Take the first of `scenes`, and solve in up to `most` steps; return their residuals too."""
        guess, gap = self.predict(scenes.pop(0), this)
        if not most or (self._rests and this.left):
            self._rests = max(self._rests - 1, 0)
            del gap
            return self.correct(guess, None, this), []
        o, xp = self.observation, arrays.namespace(guess)
        root, shape, rows = math.sqrt(this.damping), guess.shape, math.prod(o.shape)
        residual, weights = o.misfit(self.blur(guess))
        b = _stacked(residual, _scaled(gap, self.metric, root))
        del residual, gap

        def forward(x: Array) -> Array:
            x = xp.reshape(x, shape)
            return _stacked(_weighted(weights, self.blur(x)), _scaled(x, self.metric, root))

        def adjoint(u: Array) -> Array:
            image, rest = _weighted(weights, xp.reshape(u[:rows], o.shape)), u[rows:]
            return _plus_scaled(self.adjoint(image), xp.reshape(rest, shape), self.metric, root)

        squares, residuals = [(norm(b) / o.noise_norm) ** 2], []

        def watch(iterate: Iterate) -> bool:
            squares.append((iterate.residual_norm / o.noise_norm) ** 2)
            x, pulled = xp.reshape(iterate.x, shape), xp.reshape(b[rows:], shape)
            penalty = (
                norm(xp.reshape(_plus_scaled(pulled, x, self.metric, -root), (-1,))) / o.noise_norm
            ) ** 2
            residuals.append(math.sqrt(max(squares[-1] - penalty, 0)))
            return squares[-2] - squares[-1] < self._quality.tolerance

        step = self._solver(
            Products((b.shape[0], math.prod(shape)), forward, adjoint),
            b,
            preconditioner=lambda *_: lambda v: self.invert(xp.reshape(v, shape), this.damping),
            max_iterations=min(most, self._quality.steps),
            window=1,
            rtol=0,
            callback=watch,
        ).x
        self._rests = RESTS * (squares[0] - squares[-1] < self._quality.tolerance)
        return self.correct(guess, xp.reshape(step, shape), this), residuals


@fused
def _scaled(_: Any, x: Array, metric: Any, factor: float) -> Array:
    return x * (metric * factor)


@fused
def _plus_scaled(_: Any, y: Array, x: Array, metric: Any, factor: float) -> Array:
    return y + x * (metric * factor)


def _stacked(*parts: Array) -> Array:
    xp = arrays.namespace(parts[0])
    return xp.concat([xp.reshape(part, (-1,)) for part in parts])


def _weighted(weights: Array, image: Array) -> Array:
    return image if weights is None else multiply(weights, image)
