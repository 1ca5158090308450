"""Where a program, and not the sensor, has put one value: a border, or a plane that was dropped.

A gap is a run of that value which reaches the edge of the image along some axis. Blurred light
would fade into it. Beside a gap, the image is at its full level at once.
"""

from __future__ import annotations

import functools
import itertools
import math

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array
from ...psfs.kernel import CORE, Kernel

#: Beside a gap the image has at least this share of its level two pixels further in.
ABRUPT = 0.9
#: Outside the gaps, at most this share of the pixels have their value.
MAX_STRAYS = 0.02
#: The corners of an image have these indices along each axis.
RIM = (0, 1, 2, -3, -2, -1)


def find(image: Array, kernel: Kernel) -> Array | None:
    """Return where `image` has gaps, or None."""
    xp = arrays.namespace(image)
    if min(image.shape) <= 6 or (fill := _fill_value(image)) is None:
        return None
    image = image - fill
    lit, gap = image != 0, xp.zeros_like(image, dtype=xp.bool)
    for axis, n in enumerate(image.shape):
        counts = xp.cumulative_sum(xp.astype(lit, xp.int32), axis=axis, dtype=xp.int32)
        total = counts[(*[slice(None)] * axis, slice(n - 1, None), ...)]
        gap = gap | (counts == 0) | ((counts == total) & ~lit)
    cover, steps = int(xp.count_nonzero(~gap)), []
    if 4 * cover < math.prod(image.shape) or int(xp.count_nonzero(lit)) < (1 - MAX_STRAYS) * cover:
        return None
    for axis, way in itertools.product(range(image.ndim), (1, -1)):
        # Along an axis that the PSF hardly blurs, a real edge is abrupt too.
        if kernel.widths(CORE)[axis] >= 2:
            # The first pixel may have been interpolated, so the second is looked at.
            second = lit & xp.roll(lit, way, axis=axis) & xp.roll(gap, 2 * way, axis=axis)
            places = xp.arange(image.shape[axis], device=arrays.device(image))
            inside = (places >= 2) if way > 0 else (places < image.shape[axis] - 2)
            second = second & xp.reshape(inside, (-1, *[1] * (image.ndim - axis - 1)))
            steps.append((image[second], xp.roll(image, -2 * way, axis=axis)[second]))
    if not steps:
        return None
    near, far = (abs(arrays.to_host(xp.concat(list(parts)))) for parts in zip(*steps, strict=True))
    # A quiet part of a picture that has been rounded is flat too, but steps by a level or two.
    abrupt = (near > ABRUPT * far) & ((near > 3) | (near % 1 > 0))
    return gap if len(near) > 6 and abrupt.mean() > 0.5 else None


def _fill_value(image: Array) -> float | None:
    """Return 0 if a corner or a plane seems to have it; or else a value that fills a corner."""
    shape = tuple(image.shape)
    found, count = arrays.gather(image, _rim(shape)), len(RIM) ** len(shape)
    corners, edges = found[:count].reshape([len(RIM)] * len(shape)), found[count:]
    if (corners[*[slice(None, None, 5)] * len(shape)] == 0).any():
        return 0.0
    if (edges.reshape(2, -1) == 0).all(axis=0).any():
        return 0.0
    for corner in itertools.product((slice(0, 3), slice(3, 6)), repeat=len(shape)):
        if len(shape) > 1 and (corners[corner] == (value := corners[corner].flat[0])).all():
            return float(value)
    return None


@functools.lru_cache
def _rim(shape: tuple[int, ...]) -> np.ndarray:
    """Return the flat indices of the corners of an image, and then those of a volume's edges."""
    places = [np.ravel_multi_index(np.ix_(*[RIM] * len(shape)), shape, "wrap").ravel()]
    # A plane crosses the two opposite edges that run along its axis.
    for end, axis in itertools.product((0, -1), range(len(shape)) if len(shape) > 2 else ()):
        edge = [np.arange(n) if a == axis else end for a, n in enumerate(shape)]
        places.append(np.ravel_multi_index(edge, shape, "wrap"))
    return np.concatenate(places)


def widened(flags: Array) -> Array:
    """Return `flags`, and their neighbours along each axis."""
    xp = arrays.namespace(flags)
    for axis, n in enumerate(flags.shape):
        places = np.arange(n)
        for step in (-1, 1):
            near = arrays.indices_like(np.clip(places + step, 0, n - 1), flags)
            flags = flags | xp.take(flags, near, axis=axis)
    return flags


def left_out(image: Array, gap: Array | None) -> Array:
    """Return `image` with NaN in its gaps, and beside them, where it may be interpolated."""
    xp = arrays.namespace(image)
    return image if gap is None else xp.where(widened(gap), xp.full_like(image, math.nan), image)
