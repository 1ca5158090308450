"""The data step. It starts from the last result z.

    x = argmin Σ (b − A x)² / V + Σ (x − z)² / D.

Where V and D are even, with μ = V / D, that is a division of spectra. A subclass makes that
division, and states a least-squares problem for what it misses. The solver is given steps on that
problem in proportion to how uneven V and D are, and ends early at its tolerance.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

from ....backend import arrays
from ....backend.arrays import Array, flat
from ....backend.compiler.fusion import fused
from ....backend.vectors import norm
from ...measurement.sampling import SAMPLE_SIZE
from ..constants import WAVELET
from .schedule import Pass, Quality
from .stack import Stack

#: D grows where the scene has risen above the image by more than this many times its contrast.
RISEN = 4
#: On a scene of this many points a step costs next to nothing, so twice as many are due.
CHEAP = 16_000
#: This share of a step is due before the first pass.
HEAD_START = 0.7
#: Where only this share of the weight is missing, half as many steps are due.
THIN = 0.022


class DataStep(ABC):
    """The data steps of one stack. Each is a `start` and a `solve`."""

    def __init__(self, stack: Stack, quality: Quality, method: str) -> None:
        self.stack, self.method, self._quality = stack, method, quality
        #: After each of the solver's steps, the RMS residual as a multiple of the noise.
        self.residuals: list[float] = []
        #: D over its even part, less 1; None where that is 0 everywhere.
        self.excess: Array = None
        # What a hole is filled with is wrong by the contrast, so it weighs more in a clean image.
        # So do the margins, though they touch less of it.
        clean = max(stack.snr / 10, 1)
        uneven = stack.margin_share * clean**0.25 + stack.missing_share * clean**2
        rate = uneven / quality.share * (1 + CHEAP / math.prod(stack.scene.grid))
        #: The steps that are due, and those that each pass adds for the unevenness of V. Thin
        #: margins gain most from one early step, and little from later ones.
        self._due, self._due_each_pass = HEAD_START, rate * uneven**2 / (uneven**2 + THIN**2)

    def start(self, z: Array) -> None:
        """Take the last result, and let D follow it."""
        stack, growth = self.stack, WAVELET.growth
        rows = slice(None, None, 1 + math.prod(z.shape) // SAMPLE_SIZE)
        # The share of the detail that has risen so far. In a photograph it is too little to matter.
        risen = _in_excess(z[:, rows, ...], stack.data[:, rows, ...], 1 / stack.snr, growth)
        share = min(max(4 * float(arrays.namespace(z).mean(risen)) - 1, 0.0), 1.0)
        self._due += self._due_each_pass + share * self._quality.steps
        self.excess = _excess(z, stack.data, 1 / stack.snr, share * growth) if share else None

    def solve(self, this: Pass, most: float) -> Array:
        """Return x, after up to `most` steps of the solver."""
        steps = int(min(self._due, self._quality.steps, most))
        self._due = min(self._due - steps, 1)
        self.excess = self.excess if steps else None
        return self._solve(this, steps)

    def squares(self, x: Array) -> Array:
        """Return (b − A x)² / V, with 0 in the margins."""
        stack = self.stack
        squares = (stack.data - self.forward(x)) ** 2
        squares = squares if stack.variance is None else squares / stack.variance
        if stack.weights is not None:
            return squares * stack.weights
        return stack.scene.padded(stack.scene.crop(squares))

    @abstractmethod
    def forward(self, x: Array) -> Array:
        """Return A x, on the grid."""

    @abstractmethod
    def _solve(self, this: Pass, steps: int) -> Array: ...

    def _record(self, residual: Array) -> None:
        self.residuals.append(norm(flat(residual)) / self.stack.noise_norm)


def _local_variance(m: Any, rise: Array, growth: float) -> Array:
    """Return D over its even part, less 1, where the scene is `rise` contrasts above the image."""
    square = m.abs2(m.maximum(rise / RISEN - 1, 0.0))
    return growth * square / (1 + square)


@fused
def _excess(m: Any, z: Array, b: Array, per_contrast: float, growth: float) -> Array:
    return _local_variance(m, (z - b) * per_contrast, growth)


@fused
def _in_excess(m: Any, z: Array, b: Array, per_contrast: float, growth: float) -> Array:
    rise = (z - b) * per_contrast
    return _local_variance(m, rise, growth) * rise * rise
