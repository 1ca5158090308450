"""The prior: a scene has few edges, and its texture is sparse in a sliding cosine transform.

The first part is total variation at three scales. The second costs the same for any detail well
above the threshold, and so takes nothing off it. Neither touches the local mean, so light is kept.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from ....backend.arrays import Array
from ....backend.compiler.fusion import fused
from ....backend.compiler.stencils import rank
from ....regularizers.cosine import filter_bank, shrink_texture
from ....regularizers.haar import shrink_edges
from ....regularizers.shrinkage import Context
from ...measurement.patch_spectra import power_on
from ..observation import Observation
from .schedule import CONSTANTS, Pass

#: The levels of the edges' frame and the taps of the texture's, by the number of axes.
EDGE_LEVELS = {1: 3, 2: 3, 3: 2}
TEXTURE_TAPS = {1: 4, 2: 4, 3: 3}
#: The noise in each band is integrated on a grid of this side, by the number of axes.
GRID_SIDES = {1: 256, 2: 48, 3: 20}


class Prior(Protocol):
    """The prior step of the splitting."""

    def __call__(self, scenes: Sequence[Array], this: Pass) -> list[Array]:
        """Return `scenes`, one channel or three colours, without the noise of `this` pass."""


class FrameShrinkage:
    """Shrinks the scenes of one channel, or of three colours together."""

    def __init__(self, observations: Sequence[Observation]) -> None:
        grid = observations[0].scene.grid
        self._stacked = observations[0].data.ndim > len(grid)
        self._ndim = rank(grid)
        self._small = (GRID_SIDES[self._ndim],) * self._ndim
        channels = [o.channel for o in observations]
        psfs = (
            np.atleast_1d(c.kernel.values.sum(tuple(np.flatnonzero(np.equal(grid, 1)))))
            for c in channels
        )
        self._power = np.mean([power_on(psf, self._small) for psf in psfs], axis=0).ravel()
        self._sigma = float(np.mean([c.noise.sigma for c in channels]))
        weights = [o.weights for o in observations if o.weights.variance is not None]
        variances = [w.variance / (1 if w.leeway is None else 1 + w.leeway) for w in weights]
        self._variance = None
        if variances:
            mean = sum(variances[1:], variances[0]) / len(variances)
            self._variance = mean ** (2 * CONSTANTS.local_threshold)

    def _thresholds(self, this: Pass) -> np.ndarray:
        """Return a threshold for each band of the texture, or for each level of the edges."""
        c, ndim, volume = CONSTANTS, self._ndim, self._ndim == 3
        taps = TEXTURE_TAPS[ndim]
        # The power of the noise that the solve lets in, as a share of the most that it could.
        noise = 4 * this.damping * self._power / (self._power + this.damping) ** 2
        frame = (
            (taps,)
            if this.texture
            else (2,) * (EDGE_LEVELS[ndim] + (this.left == 1 and not volume))
        )
        levels = [
            self._sigma
            * this.threshold
            * norm
            * np.maximum(response @ noise, 1e-12) ** (c.band_power / 2)
            for norm, response in _responses(frame, self._small)
        ]
        if this.texture:
            thresholds = levels[0] * c.texture * c.volume_texture**volume
        else:  # One threshold for a level: that of its bands that differ along one axis alone.
            firsts = [2**axis for axis in range(ndim)]
            thresholds = np.array(levels)[:, firsts].mean(axis=1) * c.edges * c.volume_edges**volume
            thresholds[EDGE_LEVELS[ndim] :] *= c.coarsest

        return np.asarray(thresholds)

    def __call__(self, scenes: Sequence[Array], this: Pass) -> list[Array]:
        """Shrink the texture or the edges, whichever has its turn."""
        thresholds = self._thresholds(this)

        def shrunk(x: Array, factor: float = 1.0, guide: Array = None) -> Array:
            context = Context(guide, CONSTANTS.shared_edges, self._variance, self._stacked)
            sizes = (factor * thresholds).tolist()
            if this.texture:
                return shrink_texture(x, TEXTURE_TAPS[self._ndim], sizes, context)
            return shrink_edges(x, sizes, context)

        if len(scenes) == 1:
            return [shrunk(scenes[0])]
        luma, u, v = _opponents(*scenes)
        luma = shrunk(luma)
        u = shrunk(u, CONSTANTS.chroma, luma)
        v = shrunk(v, CONSTANTS.chroma, luma)
        return list(_primaries(luma, u, v))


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
def _responses(frame: tuple[int, ...], grid: tuple[int, ...]) -> list[tuple[float, np.ndarray]]:
    """Return each level's norm, and its bands' power spectra as rows that sum to 1.

    `frame` has the number of taps of each level.
    """
    frequencies = [*map(np.fft.fftfreq, grid[:-1]), np.fft.rfftfreq(grid[-1])]
    result, passed, size, spacing = [], np.ones(1), 1.0, 1
    for taps in frame:
        waves = (np.exp(2j * np.pi * spacing * np.outer(range(taps), f)) for f in frequencies)
        bands = passed * functools.reduce(np.kron, (abs(filter_bank(taps) @ w) ** 2 for w in waves))
        passed, size, spacing = bands[0], size / math.sqrt(len(bands)), spacing * taps
        result.append((size, bands / bands.sum(axis=1, keepdims=True)))
    return result
