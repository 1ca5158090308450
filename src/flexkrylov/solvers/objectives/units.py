"""The units of b, A and the weights. `minimize` works in those that make each about 1.

Its step takes squares of all three, which would otherwise leave the range of float32. The units are
powers of 2, so dividing by them rounds nothing.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...backend.arrays import host_dtype, zeros
from ...backend.vectors import clipped, scale
from ...operators.blur import Blur
from ...operators.protocol import times
from ..health import require_finite
from ..optimality import probes
from ..task import Figures, Task

#: An A is left as it is, which saves a pass over each product, while its size to this power fits.
HIGHEST_POWER = 12
#: The unit of b is at least this share of the size of A x at the start.
FAR = 1e-4


def _power_of_two(size: float) -> float:
    return 2.0 ** math.frexp(size)[1] if size else 1.0


@dataclass(frozen=True)
class Units:
    """What the user's numbers are, over those of the solve."""

    b: float
    A: float
    weights: float
    #: The loss of k b is k to this power times that of b.
    degree: int
    #: That of the penalty, without λ.
    penalty: float = 1.0

    @classmethod
    def of(cls, task: Task, degree: int) -> Units:
        """Measure them, with one product."""
        rows, size = math.sqrt(task.B.total(np.array(task.b.shape[0]))), task.B.norm(task.b)
        gain = task.X.norm(task.A.rmatvec(next(probes(task)))) / rows
        require_finite(gain, "the adjoint of A (rmatvec)")
        weight = 1.0 if task.weights is None else task.B.norm(task.weights) / rows
        # A start or a bound far beyond what b calls for must stay in range too.
        x, bounds = task.settings.x0, task.settings.bounds
        x = zeros(task.A.shape[1], task.b) if x is None else x
        x = x if bounds is None else clipped(x, *bounds)
        size = max(size, FAR * gain * task.X.norm(x))
        most = float(np.finfo(host_dtype(task.b)).max) ** (1 / HIGHEST_POWER)
        gain = 1.0 if 1 / most < gain < most else _power_of_two(gain)
        return cls(_power_of_two(size / rows), gain, _power_of_two(weight / 2), degree)

    @property
    def x(self) -> float:
        """The unit of x."""
        return self.b / self.A

    @property
    def residual(self) -> float:
        """The unit of w (b − A x)."""
        return self.weights * self.b

    @property
    def objective(self) -> float:
        """The unit of the objective."""
        return self.weights**2 * self.b**self.degree

    @property
    def lam(self) -> float:
        """The unit of λ."""
        return self.objective / self.penalty

    def applied(self, task: Task) -> Task:
        """Return `task` in these units."""
        settings, lam, A, given = task.settings, task.settings.regularization, task.A, task.given
        task = task.with_settings(
            x0=None if settings.x0 is None else scale(1 / self.x, settings.x0),
            bounds=settings.bounds and (settings.bounds[0] / self.x, settings.bounds[1] / self.x),
            regularization=lam / self.lam if isinstance(lam, float) else lam,
            noise_norm=settings.noise_norm and settings.noise_norm / self.residual,
        )
        if self.A != 1:
            A = times(1 / self.A, A)
            if isinstance(given, Blur) and isinstance(given.psf, np.ndarray):  # For its metric.
                given = Blur(given.psf / self.A, given.image_shape, given.boundary, given.center)
        return task.restated(
            lambda x: scale(self.x, x),
            self._figures,
            A=A,
            b=scale(1 / self.b, task.b),
            weights=None if task.weights is None else scale(1 / self.weights, task.weights),
            given=given,
        )

    def _figures(self, it: Figures) -> Figures:
        return Figures(
            it.residual_norm * self.residual,
            it.regularization * self.lam,
            (it.objective or 0.0) * self.objective,
        )
