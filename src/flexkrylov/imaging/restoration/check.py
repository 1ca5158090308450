"""The check of a result: an image that had calm parts must still have some.

Amplified noise and ringing show in its quiet parts, and speckle in its bright ones. True detail
seldom fills either. Each tile gives some blocks, and the verdict is for the whole image.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array
from ..measurement.patch_spectra import laplacian, power_on
from ..measurement.sampling import gathered
from ..options import Options
from .observation import Observation

#: A block spans the last two axes, with this side; or the only one. A tile gives so many.
SIDE, BLOCKS = 8, 512
#: The share of the blocks that are the quiet ones, and that of the bright ones.
SHARE = 0.1
#: Curvature below this share of the light, or roughness below it of the contrast, is none.
CALM = 0.008
#: Grain of this share of the light is speckle.
SPECKLE = 0.05
#: A compact PSF passes the grain up to this share as well as it does all the frequencies.
PASSED = 0.045
#: Under a PSF with a larger FWHM, the image curves less than the scene, by the square of the ratio.
WIDE = 5
#: Ringing has a spread of up to this many times its typical step from pixel to pixel.
RIPPLE = 2.5
#: Quiet parts that have become this many times as rough have been harmed.
TOO_ROUGH = 4
#: A result with this many times the light of its image calls for an explanation, if the frame
#: holds less than the second share of a point's light.
MORE_LIGHT, MOSTLY_SEEN = 1.1, 0.8


class Verdict(NamedTuple):
    """What the check has found."""

    #: How many times as rough the quiet parts have become.
    roughening: float = 1.0
    #: The grain of the bright parts as a share of their light, and what the image accounts for.
    speckle: float = 0.0
    allowed: float = SPECKLE

    def warning(self, options: Options) -> str:
        """Return what the user must be told, if anything."""
        gentler = "lower strength (--strength 0.5)"
        if options.way == "richardson-lucy":
            gentler = "take fewer steps (--max-iterations 10) or the default algorithm"
        if not self.roughening <= TOO_ROUGH:
            return (
                f"the image's quiet parts have come out {self.roughening:.1f} times as rough, "
                f"which is more likely noise or ringing than detail; {gentler}, leave out any "
                "noise that you gave, or check the PSF"
            )
        if self.speckle > self.allowed:
            other = "for a sky or for cells, take the prior starlet (--prior starlet); or "
            return (
                f"the image's bright, smooth parts have come out speckled, by {self.speckle:.0%} "
                "of their light, so the PSF or the pixels are less exact than they seem; "
                + other * (options.prior == "wavelet")
                + "raise psf_error (--psf-error 0.05) or " * options.splits
                + gentler
            )
        return ""


def light_warning(light: np.ndarray, share_seen: float) -> str:
    """Return what the user must be told of a result that has more light than its image."""
    before, after = light
    if not after > MORE_LIGHT * before > 0:
        return ""
    return (
        f"the result has {after / before:.2f} times the image's light: the PSF is taken to sum to "
        f"1, but only {share_seen:.0%} of it falls within the image, and the rest has been "
        "restored too; crop the PSF, or allow for that factor when you compare intensities"
    )


def blocks(o: Observation, result: Array) -> np.ndarray:
    """Return a column for each of some blocks, with the rows that `verdict` names."""
    shape, xp, channel = o.scene.shape, arrays.namespace(result), o.channel
    wide = [axis for axis, n in enumerate(shape) if n >= 2 * SIDE][-2:]
    sides = [SIDE if axis in wide else 1 for axis in range(len(shape))]
    if not wide or math.prod(shape) < 2 * SIDE * math.prod(sides):
        return np.zeros((6, 0))
    room = np.subtract(shape, sides)[:, None] + 1
    corners = np.random.default_rng(0).integers(0, room, (len(shape), BLOCKS))
    # The noise includes rounding, so an image of one value is no rougher after than before.
    unit = max(CALM * channel.contrast, channel.noise.measured / 2)
    x = arrays.stacked([gathered(x, corners.T, tuple(sides)) for x in (o.data, result)])
    x = (xp.reshape(x, (2, BLOCKS, -1)) - channel.noise.dark) / unit
    # A signal has no speckle.
    filters = _filters(x) if len(wide) == 2 else [arrays.zeros((SIDE, 1), x)] * 2
    grain, curvature = (xp.mean(abs(x @ matrix), axis=2) for matrix in filters)
    rows = [xp.mean(x[:1, ...], axis=2), curvature[:1, ...], _roughness(x), grain]
    found = np.array(arrays.to_host(xp.concat(rows)))
    found[1] *= max(max(channel.fwhm[axis] for axis in wide) / WIDE, 1) ** 2
    # A PSF that passes the grain, as a shake does, can truly restore it.
    grid = tuple(2 * SIDE if axis in wide else 1 for axis in range(len(shape)))
    weights = math.prod(term**2 for axis, term in enumerate(laplacian(grid)) if axis in wide)
    passed = power_on(channel.kernel.values, grid)
    found[-1] /= max(np.sum(weights * passed) / np.sum(weights) / passed.mean() / PASSED, 1)
    return found


def _roughness(x: Array) -> Array:
    """Return the spread of each of the flat blocks, before and after.

    Afterwards a few sharp edges do not count, since noise and ringing leave no pixel alone.
    """
    xp = arrays.namespace(x)
    spread, lags = xp.std(x, axis=2), [lag for lag in (1, SIDE) if lag < x.shape[2]]
    steps = (abs(x[1, :, lag:] - x[1, :, :-lag]) for lag in lags)
    typical = functools.reduce(xp.maximum, (xp.mean(step**0.5, axis=1) ** 2 for step in steps))
    return xp.stack([spread[0, :], xp.minimum(spread[1, :], RIPPLE * typical)])


def _filters(like: Array) -> tuple[Array, Array]:
    """Return the matrices that take a flat block to its grain, and to its smoothed curvature."""

    def kron(*matrices: np.ndarray) -> Array:
        a, b = (arrays.to_like(matrix, like) for matrix in matrices)
        product = a[:, None, :, None] * b[None, :, None, :]
        return arrays.namespace(like).reshape(product, (SIDE**2, -1))

    same = np.eye(SIDE)
    second = np.diff(same, 2)
    smooth = same[:, 1:-1] + second / 4
    smooth = smooth @ smooth[1:-1, 1:-1]
    bend, inner = np.diff(smooth, 2) / 6, smooth[:, 1:-1]
    return kron(second, second / 6), kron(bend, inner) + kron(inner, bend)


def verdict(every: Sequence[np.ndarray]) -> Verdict:
    """Return the verdict on the blocks of all tiles and channels."""
    light, curvature, before, after, *grains = np.hstack([np.zeros((6, 0)), *every])
    if not len(light):
        return Verdict()
    bright = light >= np.quantile(light, 1 - SHARE)
    bent, given, grain = (
        (x / np.maximum(light, 1 / SPECKLE))[bright] for x in (curvature, *grains)
    )
    # Where the image curves, as it does at points and edges, the scene has a grain of its own.
    speckle = np.mean(np.minimum(grain, 6 * SPECKLE) * np.minimum(SPECKLE * light[bright], 1))
    allowed = max(SPECKLE, 2 * given.mean(), SPECKLE * (bent.mean() / CALM) ** 4)
    # The quiet blocks need not be the same ones: a shake smears a regular pattern into a calm one.
    roughening = np.quantile(after, SHARE) / max(np.quantile(before, SHARE), 1)
    return Verdict(float(roughening), float(speckle), float(allowed))
