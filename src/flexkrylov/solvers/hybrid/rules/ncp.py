"""The normalised cumulative periodogram: the λ whose residual looks most like white noise."""

from __future__ import annotations

import numpy as np

from ....backend import arrays
from ....backend.arrays import Array
from ..projected import ProjectedProblem
from .search import held, minimize, plausible

#: Each candidate costs a pass over U and an FFT, so the grids are small.
GRIDS = (13, 7, 7, 7)
#: Below the smallest singular value by this factor, λ moves no filter factor by more than 0.1 %.
MARGIN = 30.0
#: What is fitted of the noise leaves the rest coloured, and so the rule leans toward a large λ.
MAX_EXCESS = 1.6


def choose(problem: ProjectedProblem) -> float:
    """Minimise the distance of the residual's cumulative periodogram from a straight line."""

    def distances(grid: np.ndarray) -> np.ndarray:
        misfits = (problem.misfit(problem.solution(lam)) / problem.beta for lam in grid)
        return np.array(arrays.fetch(*(_distance(problem.lift(t)) for t in misfits)))

    high = plausible(problem, MAX_EXCESS)
    low = min(problem.singular_values[-1], high) / MARGIN
    return held(problem, minimize(distances, low, high, GRIDS)) if problem.rows > 1 else 0.0


def _distance(r: Array) -> Array:
    xp = arrays.namespace(r)
    spectrum = xp.fft.fft(r) if arrays.is_complex(r) else xp.fft.rfft(r)
    power = xp.abs(spectrum[1:]) ** 2
    # The deviations are summed, not the powers: that keeps single precision accurate.
    deviation = xp.cumulative_sum(power / xp.sum(power) - 1 / power.shape[0])
    return xp.sum(deviation * deviation)
