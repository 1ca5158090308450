"""Bright points on a smooth ground, such as stars, nuclei and beads.

Any linear sharpening digs a dark ring around a point, and where the ground is above zero no
constraint on the sign stops it. So the points are taken off the ground and fitted apart, as light
that can only add to it. The usual passes then restore what is left.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.convolution import apply_transfer
from ..options import Options
from . import highlights, long_solve
from .history import Progress, Tally, merged
from .observation import Observation

#: The ground is what remains under a box that holds all but this share of the PSF's light, ...
FAINT_SHARE = 0.1
#: ... widened by this many pixels, since points have a size of their own.
POINT_SIZE = 5
#: A point stands this many times the noise above the ground, after a light smoothing.
MIN_HEIGHT = 2.0
#: About this much of the time goes to the points.
SHARE_OF_WORK = 0.85


def restore(o: Observation, options: Options, progress: Progress) -> tuple[Array, Tally]:
    """Restore one channel; return the image and how it went."""
    points, rest, first = _separate(o, options, lambda share: progress(SHARE_OF_WORK * share))
    (ground,), second = highlights.restore([rest], options.after(len(first.residuals)), float)
    reason = merged([first, second]).reason
    return points + ground, Tally(first.residuals + second.residuals, reason)


def _separate(
    o: Observation, options: Options, progress: Progress
) -> tuple[Array, Observation, Tally]:
    """Return the sharp points, the observation without them, and how their fit went."""
    xp, channel = arrays.namespace(o.data), o.channel
    reach = [(width + POINT_SIZE) // 2 for width in channel.kernel.widths(FAINT_SHARE)]
    softness = max(reach) / 3
    smooth = o.smoothed(o.extended(o.data), 1.0)
    ground = _over_box(xp.maximum, _over_box(xp.minimum, smooth, reach), reach)
    height = smooth - ground if o.variance is None else (smooth - ground) / xp.sqrt(o.variance)
    peaks = arrays.cast(height > MIN_HEIGHT * channel.sigma, smooth.dtype)
    near = o.crop(o.smoothed(_over_box(xp.maximum, peaks, [(r + 1) // 2 for r in reach]), 1.0))

    excess = o.changed(near * (o.data - o.crop(o.smoothed(ground, softness))), nonnegative=True)
    excess.known = float(xp.sum(near * near))
    method = "faflsqr" if options.method == "faflsmr" else options.method
    points, tally = long_solve.restore(
        excess, replace(options, prior="sparse", method=method), progress
    )
    del excess, smooth, ground, height, peaks

    # Near a point, what its fit leaves is mostly the error of the PSF, which must not be sharpened.
    rest = o.data - apply_transfer(points, o.transfer(), o.grid, o.shape)
    rest = rest + near * (o.crop(o.smoothed(o.extended(rest), softness)) - rest)
    return points, o.changed(rest), tally


def _over_box(choose: Callable[[Array, Array], Array], x: Array, reach: list[int]) -> Array:
    """Return the minimum or maximum of the periodic `x` within `reach` along each axis."""
    xp = arrays.namespace(x)
    for axis, wanted in enumerate(reach):
        covered = 0
        while covered < wanted:
            shift = min(2 * covered + 1, wanted - covered)
            x = choose(x, choose(xp.roll(x, shift, axis=axis), xp.roll(x, -shift, axis=axis)))
            covered += shift
    return x
