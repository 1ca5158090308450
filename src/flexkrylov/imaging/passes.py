"""The default restoration: short passes of FaFLSQR, each preconditioned by the one before.

A pass fits the residual with the preconditioner G Wᵀ D W G. The wavelet weights D come from the
latest estimate, and steer the steps to its edges. The Fourier factor G undoes the PSF's roll-off,
so that two steps do the work of twenty; it is folded into the operator, and costs no FFT there.
A Krylov solve never takes back noise that it has let in, so each pass ends with a shrinkage.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from ..backend import arrays
from ..backend.arrays import Array
from ..backend.convolution import apply_transfer
from ..backend.vectors import combine, multiply
from ..operators.protocol import Products
from ..preconditioners import Wavelet
from ..solvers.methods import SOLVERS
from ..solvers.result import StopReason
from .observation import Observation
from .options import Options
from .schedules import SCHEDULES, Pass, Schedule
from .shrinkage import Shrinkage
from .tally import Progress, Tally, merged, stall_reason

#: noise / contrast of a photograph with 1 % noise, at which the schedules apply as they stand.
REFERENCE_RATIO = 0.04
#: The schedules were fitted within these multiples of it.
RATIO_RANGE = (0.03, 30.0)
#: The residual has reached the noise when it is within this factor of it.
NOISE_MARGIN = 1.05
#: It has stalled when a pass leaves more than this share of it.
STALL = 0.97
PRECONDITIONER_LEVELS = 2


def restore(
    observations: Sequence[Observation], options: Options, progress: Progress
) -> tuple[list[Array], Tally]:
    """Restore one channel, or three colours together; return the images and how it went."""
    schedule = SCHEDULES[options.quality]
    ratio = sum(o.channel.sigma / o.channel.contrast for o in observations) / len(observations)
    ratio = min(max(ratio / REFERENCE_RATIO, RATIO_RANGE[0]), RATIO_RANGE[1])
    fits = [_Fit(observation, schedule, options.method) for observation in observations]
    shrink = Shrinkage(observations, schedule)
    tally = Tally()
    scenes: list[Array] = []
    previous: list[Array] = []
    momentum = 0.0
    for index, this in enumerate(_passes(schedule, tally, options.max_iterations)):
        if index == 0:
            damping, tilt = this.damping * ratio**schedule.start_power, schedule.start_tilt
            fitted = [fit.wiener(damping, tilt) for fit in fits]
        else:
            damping, tilt = this.damping * ratio**schedule.damping_power, schedule.tilt
            starts = scenes
            if momentum and previous:
                starts = [
                    combine(1 + momentum, x, -momentum, old)
                    for x, old in zip(scenes, previous, strict=True)
                ]
            previous = scenes
            fitted = [
                fit.improve(x, this.steps, damping, tilt)
                for fit, x in zip(fits, starts, strict=True)
            ]
            del starts
            tally.residuals += merged([fit.tally for fit in fits]).residuals
        shrunk = shrink(fitted, this.threshold * ratio**schedule.threshold_power, damping, tilt)
        scenes = [o.constrained(x) for o, x in zip(observations, shrunk, strict=True)]
        momentum = this.momentum
        del fitted, shrunk
        progress(min((index + 1) / len(schedule.passes), 1.0))
    return [o.crop(x) for o, x in zip(observations, scenes, strict=True)], tally


def _passes(schedule: Schedule, tally: Tally, max_iterations: int | None) -> Iterator[Pass]:
    """Yield passes for as long as the residuals in `tally` call for them, and set its reason."""
    yield schedule.passes[0]
    planned, before = schedule.passes[1:], math.inf
    for index, this in enumerate(planned + planned[-1:] * schedule.extra_passes, 1):
        left = this.steps if max_iterations is None else max_iterations - len(tally.residuals)
        if left < this.steps or not left:
            tally.reason = StopReason.MAX_ITERATIONS
            if left:
                yield this._replace(steps=left)
            return
        yield this
        now = tally.residuals[-1] if tally.residuals else 0.0
        if index >= len(planned):
            if now <= NOISE_MARGIN:
                return
            if now > STALL * before:
                break
        before = now
    tally.reason = stall_reason(now)


class _Fit:
    """The linear algebra of one channel."""

    def __init__(self, observation: Observation, schedule: Schedule, method: str) -> None:
        self._observation, self._solve = observation, SOLVERS[method]
        self._xp = xp = arrays.namespace(observation.data)
        self._size = math.prod(observation.grid)
        self._transfer = observation.transfer()
        self._power = (xp.abs(self._transfer) * self._size) ** 2
        self._wavelet = Wavelet(
            observation.grid,
            levels=PRECONDITIONER_LEVELS,
            floor=schedule.floor,
            growth=schedule.growth,
            coarse=schedule.coarse,
            scale=observation.channel.contrast,
        )
        self.tally = Tally()

    def _damped(self, damping: float, tilt: float) -> Array:
        """Return |H|² + μ (1 + tilt |ω|²)."""
        return combine(1.0, self._power, damping * tilt, self._observation.roughness) + damping

    def wiener(self, damping: float, tilt: float) -> Array:
        """Return the Wiener estimate of the scene."""
        o = self._observation
        # The mean must pass undamped, so that the estimate does not depend on the zero level.
        denominator = combine(1.0, self._power, damping * tilt, o.roughness)
        return apply_transfer(
            o.extended(o.data), self._xp.conj(self._transfer) / denominator, o.grid, o.grid
        )

    def improve(self, x: Array, steps: int, damping: float, tilt: float) -> Array:
        """Return `x` after `steps` steps of a fresh solve."""
        o, xp = self._observation, self._xp
        prediction = apply_transfer(x, self._transfer, o.grid, o.shape)
        weights = o.weights_given(prediction)
        residual = o.data - prediction
        del prediction
        factor = 1 / xp.sqrt(self._damped(damping, tilt))
        inverse = self._wavelet(xp.reshape(x, (-1,)), 1)
        result = self._solve(
            self._operator(self._transfer * factor, weights),
            xp.reshape(residual if weights is None else multiply(weights, residual), (-1,)),
            preconditioner=lambda *_: inverse,
            max_iterations=steps,
            window=1,
            rtol=0,
        )
        noise_norm = o.channel.sigma * math.sqrt(max(o.known, 1))
        self.tally = Tally((result.residual_norms / noise_norm).tolist())
        change = apply_transfer(xp.reshape(result.x, o.grid), factor, o.grid, o.grid)
        return combine(1.0, x, 1 / self._size, change)

    def _operator(self, transfer: Array, weights: Array) -> Products:
        o, xp = self._observation, self._xp
        conjugate = xp.conj(transfer)

        def weighted(image: Array) -> Array:
            return image if weights is None else multiply(weights, image)

        return Products(
            (math.prod(o.shape), self._size),
            lambda x: weighted(apply_transfer(xp.reshape(x, o.grid), transfer, o.grid, o.shape)),
            lambda y: apply_transfer(weighted(xp.reshape(y, o.shape)), conjugate, o.grid, o.grid),
        )
