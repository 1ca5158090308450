"""The removal of noise between passes: weak details vanish, and strong ones are left alone."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from ...backend.arrays import Array
from ...backend.frame_levels import Level, Weighting, filter_bank, levels_for
from ...backend.frames import weigh
from ...backend.vectors import combine
from ..measurement.patch_spectra import laplacian, power_on
from .observation import Observation
from .schedules import Pass, Schedule

#: The noise in each band is integrated on a grid of this side, by the number of axes.
GRID_SIDES = {1: 256, 2: 48, 3: 20}
#: Where the noise is larger less of it is let in, so a threshold grows more slowly than it does.
VARIANCE_POWER = 0.55


class Shrinkage:
    """Shrinks the scenes of one channel, or of three colours together."""

    def __init__(self, observations: Sequence[Observation], schedule: Schedule) -> None:
        self._schedule = schedule
        grid = observations[0].grid
        volume = sum(n > 1 for n in grid) == 3
        self._levels = levels_for(grid, schedule.volume_taps if volume else schedule.taps)
        small = tuple(GRID_SIDES[len(grid)] if n > 1 else 1 for n in grid)
        self._power = np.mean(
            [power_on(o.channel.kernel.values, small) for o in observations], axis=0
        )
        self._roughness = sum(laplacian(small))
        self._responses = _responses(self._levels, small)
        self._sigma = float(np.mean([o.channel.sigma for o in observations]))
        variances = [o.variance for o in observations if o.variance is not None]
        self._variance = None
        if variances:
            self._variance = (sum(variances[1:], variances[0]) / len(variances)) ** VARIANCE_POWER

    def __call__(self, scenes: list[Array], this: Pass) -> list[Array]:
        """Shrink `scenes`, which the steps of `this` pass have produced."""
        schedule = self._schedule
        damping = this.dampings[-1] * (1 + schedule.tilt * self._roughness)
        noise = self._power / (self._power + damping) ** 2
        thresholds = [
            this.threshold
            * schedule.level_factor**i
            * size
            * (response @ noise.ravel()) ** (schedule.noise_power / 2)
            for i, (size, response) in enumerate(self._responses)
        ]

        def shrink(sources: list[Array], factor: float) -> Array:
            mix = (1.0, schedule.shared_edges)[: len(sources)]
            weighting = Weighting(self._levels, tuple(factor * t for t in thresholds), mix, True)
            return weigh(weighting, sources, self._sigma, self._variance)

        if len(scenes) == 1:
            return [shrink(scenes, 1.0)]
        # Brightness and two colour differences: an orthogonal change, so the noise stays as it is.
        rotation = filter_bank(3) * np.sqrt(3)
        luma, *chroma = _mixed(rotation, scenes)
        luma = shrink([luma], schedule.luma_threshold)
        chroma = [shrink([part, luma], schedule.chroma_threshold) for part in chroma]
        return _mixed(rotation.T, [luma, *chroma])


def _mixed(matrix: np.ndarray, x: list[Array]) -> list[Array]:
    return [combine(1.0, combine(a, x[0], b, x[1]), c, x[2]) for a, b, c in matrix.tolist()]


@functools.cache
def _responses(
    levels: tuple[Level, ...], grid: tuple[int, ...]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each level, return its bands' norms and their power spectra as rows that sum to 1."""
    frequencies = [*map(np.fft.fftfreq, grid[:-1]), np.fft.rfftfreq(grid[-1])]
    result, passed, size = [], np.ones(1), 1.0
    for level in levels:
        waves = (
            np.exp(2j * np.pi * level.spacing * np.outer(range(t), f))
            for t, f in zip(level.taps, frequencies, strict=True)
        )
        bands = passed * functools.reduce(
            np.kron, (abs(bank @ w) ** 2 for bank, w in zip(level.banks, waves, strict=True))
        )
        passed, size = bands[0], size / np.sqrt(level.bands)
        result.append((np.full(level.bands, size), bands / bands.sum(axis=1, keepdims=True)))
    return result
