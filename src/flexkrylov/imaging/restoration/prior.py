"""The prior: a scene has few edges, and its texture is sparse in a sliding cosine transform.

The first part is total variation at three scales. The second costs the same for any detail well
above the threshold, and so takes nothing off it. Neither touches the local mean, so light is kept.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...backend.arrays import Array
from ...backend.edges import soften
from ...backend.frame_levels import Level, Weighting, levels_for
from ...backend.frames import weigh
from ...backend.fusion import fused
from ..measurement.patch_spectra import power_on
from .annealing import CONSTANTS, Pass
from .observation import Observation

#: The taps of each level of the frames of the edges and of the texture, by the number of axes.
EDGE_TAPS = {1: (2, 2, 2), 2: (2, 2, 2), 3: (2, 2)}
TEXTURE_TAPS = {1: (4,), 2: (4,), 3: (3,)}
#: The noise in each band is integrated on a grid of this side, by the number of axes.
GRID_SIDES = {1: 256, 2: 48, 3: 20}


class Prior:
    """Shrinks the scenes of one channel, or of three colours together."""

    def __init__(self, observations: Sequence[Observation]) -> None:
        self._grid = observations[0].grid
        self._ndim = max(sum(n > 1 for n in self._grid), 1)
        self._small = tuple(GRID_SIDES[self._ndim] if n > 1 else 1 for n in self._grid)
        channels = [o.channel for o in observations]
        self._power = np.mean([power_on(c.kernel.values, self._small) for c in channels], 0).ravel()
        self._sigma = float(np.mean([c.sigma for c in channels]))
        variances = [o.variance for o in observations if o.variance is not None]
        self._variance = None
        if variances:
            mean = sum(variances[1:], variances[0]) / len(variances)
            self._variance = mean ** (2 * CONSTANTS.local_threshold)

    def shrink(self, scenes: list[Array], this: Pass) -> list[Array]:
        """Shrink `scenes`, which the solve of `this` pass has given. The list is used up."""
        c = CONSTANTS
        levels = levels_for(self._grid, (TEXTURE_TAPS if this.texture else EDGE_TAPS)[self._ndim])
        # The power of the noise that the solve lets in, as a share of the most that it could.
        noise = 4 * this.damping * self._power / (self._power + this.damping) ** 2
        thresholds = [
            this.threshold * norm * np.maximum(response @ noise, 1e-12) ** (c.band_power / 2)
            for norm, response in _responses(levels, self._small)
        ]

        def shrunk(sources: list[Array], factor: float) -> Array:
            if this.texture:
                scaled = tuple(c.texture * factor * t for t in thresholds)
                weighting = Weighting(levels, scaled, (1.0, c.shared_edges)[: len(sources)], True)
                return weigh(weighting, sources, self._sigma, self._variance)
            # One threshold for a level: that of its bands that differ along one axis alone.
            firsts = [min(2**axis, len(thresholds[0]) - 1) for axis in range(self._ndim)]
            sizes = [
                c.edges * factor * self._sigma * float(t[firsts].mean())
                for t in thresholds
            ]
            guide = sources[1] if len(sources) > 1 else None
            return soften(sources[0], sizes, guide, c.shared_edges, self._variance)

        if len(scenes) == 1:
            return [shrunk([scenes.pop()], 1.0)]
        luma, *chroma = _opponents(scenes.pop(0), scenes.pop(0), scenes.pop(0))
        luma = shrunk([luma], 1.0)
        chroma = [shrunk([chroma.pop(0), luma], c.chroma) for _ in range(2)]
        return list(_primaries(luma, *chroma))


@fused
def _opponents(_: Any, r: Array, g: Array, b: Array) -> tuple[Array, ...]:
    """Return brightness and two colour differences: a rotation, so the noise stays as it is."""
    return (r + g + b) * 3**-0.5, (r - b) * 2**-0.5, (r + b - 2 * g) * 6**-0.5


@fused
def _primaries(_: Any, luma: Array, u: Array, v: Array) -> tuple[Array, ...]:
    """Undo `_opponents`."""
    luma, u, v = luma * 3**-0.5, u * 2**-0.5, v * 6**-0.5
    return luma + u + v, luma - 2 * v, luma - u + v


@functools.cache
def _responses(levels: tuple[Level, ...], grid: tuple[int, ...]) -> list[tuple[float, np.ndarray]]:
    """For each level, return its bands' norm, and their power spectra as rows that sum to 1."""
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
        passed, size = bands[0], size / math.sqrt(level.bands)
        result.append((size, bands / bands.sum(axis=1, keepdims=True)))
    return result
