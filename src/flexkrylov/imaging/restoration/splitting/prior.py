"""The prior: a scene has few edges, and its texture is sparse in a sliding cosine transform.

The first part is total variation at three scales. The second costs the same for any detail well
above the threshold, and so takes nothing off it. Neither touches the local mean, so light is kept.
"""

from __future__ import annotations

import functools
import math
from typing import Any, Protocol

import numpy as np

from ....backend import pool
from ....backend.arrays import Array
from ....backend.compiler.fusion import fused
from ....backend.compiler.stencils import rank
from ....regularizers.cosine import filter_bank, shrink_texture
from ....regularizers.haar import shrink_edges
from ....regularizers.shrinkage import Context
from ...measurement.patch_spectra import frequencies, power_on
from ..constants import WAVELET
from .schedule import Pass
from .stack import Stack

#: The levels of the edges' frame and the taps of the texture's, by the number of axes.
EDGE_LEVELS = {1: 3, 2: 3, 3: 2}
TEXTURE_TAPS = {1: 4, 2: 4, 3: 3}
#: The noise in each band is integrated on a grid of this side, by the number of axes.
GRID_SIDES = {1: 256, 2: 48, 3: 20}


class Prior(Protocol):
    """The prior step of the splitting."""

    def __call__(self, x: Array, this: Pass) -> Array:
        """Return the stack `x` without the noise of `this` pass."""


class FrameShrinkage:
    """Shrinks single channels, or three colours together."""

    def __init__(self, stack: Stack) -> None:
        grid = stack.members[0].scene.grid
        self._ndim, self._colours = rank(grid), stack.colours
        skew = math.fsum(abs(o.channel.skew) for o in stack.members) / len(stack.members)
        share = math.exp(-((skew / WAVELET.signal_skew) ** 2)) if self._ndim == 1 else 1.0
        self._fine = share * WAVELET.fine_firmness * (1 - stack.points) ** 2
        self._coarse = share * WAVELET.coarse_firmness
        self._small = (GRID_SIDES[self._ndim],) * self._ndim
        flat = tuple(np.flatnonzero(np.equal(grid, 1)))
        psfs = (np.atleast_1d(o.channel.kernel.values.sum(flat)) for o in stack.members)
        self._power = np.mean([power_on(psf, self._small) for psf in psfs], axis=0).ravel()
        self._variance = None if stack.variance is None else self._mean(stack.variance)

    def _mean(self, x: Array) -> Array:
        """Return the mean over the colours."""
        first, *others = self._split(x)
        return sum(others, first) / self._colours

    def _split(self, x: Array) -> list[Array]:
        """Return the stack of each colour."""
        count = x.shape[0] // self._colours
        return [x[i : i + count, ...] for i in range(0, x.shape[0], count)]

    def _thresholds(self, this: Pass) -> np.ndarray:
        """Return a threshold for each band of the texture, or for each level of the edges."""
        c, ndim = WAVELET, self._ndim
        # The power of the noise that the solve lets in, as a share of the most that it could.
        noise = 4 * this.damping * self._power / (self._power + this.damping) ** 2
        edge_levels = EDGE_LEVELS[ndim] + (this.left == 1 and ndim < 3)
        frame = (TEXTURE_TAPS[ndim],) if this.texture else (2,) * edge_levels
        levels = this.threshold * np.array(
            [
                norm * np.maximum(response @ noise, 1e-12) ** (c.band_power / 2)
                for norm, response in _responses(frame, self._small)
            ]
        )
        if this.texture:
            return np.asarray(levels[0] * (c.volume_texture if ndim == 3 else 1))
        # One threshold for a level: that of its bands that differ along one axis alone.
        thresholds = levels[:, [2**axis for axis in range(ndim)]].mean(axis=1)
        thresholds[EDGE_LEVELS[ndim] :] *= c.coarsest
        return np.asarray(thresholds * (c.signal_edges, 1, c.volume_edges)[ndim - 1])

    def __call__(self, x: Array, this: Pass) -> Array:
        """Shrink the texture or the edges, whichever has its turn."""
        thresholds = self._thresholds(this)

        def shrunk(x: Array, factor: float = 1.0, guide: Array = None) -> Array:
            context = Context(guide, WAVELET.shared_edges, self._variance, stacked=True)
            sizes = (factor * thresholds).tolist()
            if this.texture:
                return shrink_texture(x, TEXTURE_TAPS[self._ndim], sizes, context)
            firmness = [self._fine] + [self._coarse] * (len(sizes) - 1)
            return shrink_edges(x, sizes, context, firmness)

        if self._colours == 1:
            return shrunk(x)
        luma, u, v = _opponents(*self._split(x))
        luma = shrunk(luma)
        u = shrunk(u, WAVELET.chroma, luma)
        v = shrunk(v, WAVELET.chroma, luma)
        return pool.joined(list(_primaries(luma, u, v)))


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
    result, passed, size, spacing = [], np.ones(1), 1.0, 1
    for taps in frame:
        waves = (np.exp(2j * np.pi * spacing * np.outer(range(taps), f)) for f in frequencies(grid))
        bands = passed * functools.reduce(np.kron, (abs(filter_bank(taps) @ w) ** 2 for w in waves))
        passed, size, spacing = bands[0], size / math.sqrt(len(bands)), spacing * taps
        result.append((size, bands / bands.sum(axis=1, keepdims=True)))
    return result
