"""The Krylov solves of one channel, with the scene's spectrum as the unknown.

There a product with A or with its adjoint takes one FFT and not two, and the inverse of the PSF
is diagonal. So the flexible preconditioner M_k⁻¹ = 1 / (|H|² + μ_k (1 + tilt |ω|²)) costs next to
nothing, and lets two steps do the work of twenty. What it cannot know (the crop, the weights, the
holes) the Krylov method makes up for.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.convolution import from_spectrum, to_spectrum
from ...backend.fft import pack, unpack
from ...backend.vectors import combine, divide, multiply, scale
from ...operators.protocol import Products
from ...preconditioners import Preconditioner
from ...solvers.methods import SOLVERS
from .history import Tally
from .observation import Observation
from .schedules import Pass, Schedule


class SpectralFit:
    """Spectra are packed as real vectors, and scaled so that the inverse FFT needs no factor."""

    def __init__(self, observation: Observation, schedule: Schedule, method: str) -> None:
        self._observation = o = observation
        self._solve = SOLVERS[method]
        self._xp = xp = arrays.namespace(o.data)
        self._size = math.prod(o.grid)
        self._transfer = o.transfer() * self._size
        # Most columns of a half spectrum stand for two frequencies, and the adjoint counts both.
        columns = np.arange(o.grid[-1] // 2 + 1)
        count = arrays.to_like(1 + ((columns > 0) & (2 * columns < o.grid[-1])), o.data)
        self._adjoint = xp.conj(self._transfer) * count
        self._power = self._packed(xp.real(self._adjoint * self._transfer))
        roughness = self._packed(count * o.roughness)
        self._penalty = self._packed(count * (1 + schedule.tilt * o.roughness))
        # The Wiener estimate. Its mean passes undamped, so it does not depend on the zero level.
        denominator = combine(
            self._size, self._power, self._size * schedule.start_damping, roughness
        )
        #: The spectrum of the estimate that the last pass was given.
        self._last = divide(
            pack(to_spectrum(o.extended(o.data), o.grid, self._adjoint)), denominator
        )

    def _packed(self, factor: Array) -> Array:
        """Return a real `factor` on the half spectrum as one on packed spectra."""
        return pack(arrays.cast(factor, self._transfer.dtype) * (1 + 1j))

    def _scene(self, spectrum: Array) -> Array:
        grid = self._observation.grid
        return from_spectrum(unpack(spectrum, grid), grid, grid)

    def first_estimate(self) -> Array:
        """Return the scene that the first pass starts from."""
        return self._observation.constrained(self._scene(scale(1.0, self._last)))

    def improve(self, x: Array | None, this: Pass) -> tuple[Array, Tally]:
        """Return the scene after a pass from `x`, or from the first estimate, and its residuals."""
        o, start = self._observation, self._last
        if x is not None:
            self._last = scale(1 / self._size, pack(to_spectrum(x, o.grid)))
            start = combine(1 + this.momentum, self._last, -this.momentum, start)
        residual, weights = o.misfit(self._blurred(start))
        A = Products(
            (math.prod(o.shape), start.shape[0]),
            lambda y: _weighted(weights, self._blurred(y)),
            lambda u: pack(
                to_spectrum(_weighted(weights, self._xp.reshape(u, o.shape)), o.grid, self._adjoint)
            ),
        )
        result = self._solve(
            A,
            self._xp.reshape(residual, (-1,)),
            preconditioner=self._preconditioner(this),
            max_iterations=len(this.dampings),
            rtol=0,
        )
        scene = self._scene(combine(1.0, start, 1.0, result.x))
        return scene, Tally((result.residual_norms / o.noise_norm).tolist())

    def _blurred(self, y: Array) -> Array:
        o = self._observation
        return from_spectrum(unpack(y, o.grid), o.grid, o.shape, self._transfer)

    def _preconditioner(self, this: Pass) -> Preconditioner:
        def inverse(_: Array, k: int) -> Callable[[Array], Array]:
            denominator = combine(1.0, self._power, this.dampings[k - 1], self._penalty)
            return lambda v: divide(v, denominator)

        return inverse


def _weighted(weights: Array, image: Array) -> Array:
    return image if weights is None else multiply(weights, image)
