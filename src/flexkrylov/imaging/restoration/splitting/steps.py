"""Taking out the steps that the prior invents on a smooth slope, under a wide PSF.

What a result holds at the frequencies that the PSF removes comes from the prior alone. A true edge
or point needs it: without it the edge rings and the point sinks, and the variation around either
changes. Steps on a slope have the variation of the slope itself. So those frequencies are dropped
if that leaves the local total variation as it is.
"""

from __future__ import annotations

import math

from ....backend import arrays
from ....backend.arrays import Array
from ....backend.convolution import apply_transfer
from ...measurement.patch_spectra import power_on
from ..scene import Scene

#: Under a PSF of fewer pixels than this, the steps are too small to matter.
WIDE = 9
#: The PSF removes a frequency if it passes less than this of its power. Steps arise only if it
#: removes most of them.
REMOVED, MOST = 3e-4, 0.8
#: All of them are dropped if the variation changes by the first share, and none by the second.
SMOOTH, SHARP = 0.07, 0.095


def smoothed_out(x: Array, scene: Scene) -> Array:
    """Return the scene `x` without invented steps."""
    widths = scene.kernel.widths(0.25)
    narrow = any(width < WIDE for width, n in zip(widths, scene.shape, strict=True) if n > 1)
    if narrow or scene.kernel.varies:
        return x
    coarse = power_on(scene.kernel.values, tuple(min(n, 64) for n in scene.grid))
    if (coarse < REMOVED).mean() < MOST:  # Such as a shake.
        return x
    xp, power = arrays.namespace(x), abs(scene.otf(x, 1.0)) ** 2
    passed = power / (power + REMOVED) * ((1 + REMOVED) / math.prod(scene.grid))
    smooth = apply_transfer(x, passed, scene.grid, scene.grid)
    before, after = _variation(x), _variation(smooth)
    change = scene.smoothed(after - before, [0.65 * width for width in widths])
    changed, total = arrays.fetch(xp.sum(abs(scene.crop(change))), xp.sum(abs(scene.crop(before))))
    share = (SHARP - float(changed / (total or 1.0))) / (SHARP - SMOOTH)
    return x + min(share, 1.0) * (smooth - x) if share > 0 else x


def _variation(x: Array) -> Array:
    """Return the length of the gradient."""
    xp = arrays.namespace(x)
    return xp.sqrt(sum((xp.roll(x, -1, axis=axis) - x) ** 2 for axis in range(x.ndim)))
