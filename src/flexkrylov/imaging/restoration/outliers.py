"""Pixels that no scene can explain, because they are sharper than the PSF allows.

Hot and dead pixels and cosmic rays arise in the sensor, and a black border in a program, after the
blur. Both are found by comparing the image with what the PSF makes of a point or an edge.
"""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.compiler import stencils
from ..measurement.survey import Channel

#: A defect stands out from its neighbours by this many σ, beyond what the PSF explains.
SIGMAS = 6.0
#: It is this many times as sharp as a point under the PSF, and as a typical corner.
MARGIN, CORNER = 2.5, 1.0
#: A PSF with this share of its light in one pixel cannot tell a star from a defect.
UNDERSAMPLED = 0.3
#: At most this share of the pixels, the least smooth ones, are looked at closely.
MAX_SHARE, MIN_LOOKS = 0.002, 4000
#: A thick track is peeled from the outside, in up to this many rounds.
ROUNDS = 3
#: Beside a border the image is at once at this share of its level two pixels further in.
ABRUPT = 0.9
#: Within a border, the image has at most this share of zeros and covers at least this of the whole.
MAX_ZEROS, MIN_COVER = 0.02, 0.25

#: A pixel's neighbourhood in its plane, from the middle outwards.
OFFSETS = np.array(
    sorted(itertools.product(range(-2, 3), repeat=2), key=lambda o: max(map(abs, o)))
)


def defects(image: Array, channel: Channel) -> np.ndarray:
    """Return the flat indices of the hot and dead pixels and the cosmic rays in `image`."""
    if image.ndim < 2 or min(image.shape[-2:]) < 8:
        return np.zeros(0, int)
    limits, found, values = _limits(channel), np.zeros(0, int), np.zeros(0)
    places = _rough(image, SIGMAS * channel.noise.sigma)
    for _ in range(ROUNDS):
        if not len(places):
            break
        indices = _neighbourhoods(places, tuple(image.shape))
        windows = arrays.gather(image, indices).astype(float)
        if len(found):  # Those that are known no longer hide their neighbours.
            at = np.searchsorted(found, indices).clip(max=len(found) - 1)
            windows = np.where(found[at] == indices, values[at], windows)
        middle = np.median(windows, axis=1)
        variance = channel.noise.gain * np.maximum(middle - channel.noise.level, 0)
        allowed = SIGMAS * np.sqrt(max(channel.noise.sigma, channel.noise.nominal) ** 2 + variance)
        bad = windows[:, 0] < channel.noise.saturation
        bad |= (windows[:, 1:9] < channel.noise.saturation).all(axis=1)
        excesses, spreads = _sharpness(windows)
        spreads = np.maximum(spreads, channel.noise.measured)  # Rounding may have made them 0.
        bad &= (excesses > allowed + limits[:, None] * spreads).any(axis=0)
        found, values = np.append(found, places[bad]), np.append(values, middle[bad])
        found, values = found[order := np.argsort(found)], values[order]
        places = np.setdiff1d(indices[bad, 1:9], found)
    return found


def _sharpness(windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each pixel stands out, and how much its neighbours differ among themselves.

    The first row of each is for a lone pixel, and the second for one in a thin track.
    """
    pixel, near, wide = windows[:, 0], np.sort(windows[:, 1:9]), np.sort(windows)
    alone = np.maximum(pixel - near[:, -1], near[:, 0] - pixel)
    in_track = abs(pixel - (near[:, 3] + near[:, 4]) / 2)
    return np.array([alone, in_track]), np.array(
        [near[:, -1] - near[:, 0], wide[:, 17] - wide[:, 6]]
    )


def _limits(channel: Channel) -> np.ndarray:
    """Return the two ratios of `_sharpness` that the PSF cannot give."""
    if "sharpness" not in channel.kernel.memo:
        psf = channel.kernel.sharpest()
        psf = np.pad(psf, [(0, 0)] * (psf.ndim - 2) + [(2, 2)] * 2)
        places = np.flatnonzero(psf > 0.1 * psf.max())
        excesses, spreads = _sharpness(psf.ravel()[_neighbourhoods(places, psf.shape)])
        ratios = (excesses / (spreads + 1e-9 * psf.max())).max(axis=1)
        # A PSF is the mean over a point's places in its pixel. Under a narrow one, a point in the
        # middle of a pixel is far sharper than that, up to having no neighbours at all.
        plane = psf.reshape(-1, *psf.shape[-2:]).sum(axis=0)
        sampling = max(1 - plane.max() / plane.sum() / UNDERSAMPLED, 1e-6)
        channel.kernel.memo["sharpness"] = MARGIN * np.maximum(ratios / sampling, CORNER)
    return np.asarray(channel.kernel.memo["sharpness"])


def _neighbourhoods(places: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return a row of flat indices for each of `places`; beyond an edge, mirrored ones."""
    rows, columns = shape[-2:]
    plane, within = np.divmod(places[:, None], rows * columns)
    y, x = (
        n - 1 - abs(n - 1 - abs(at + offsets))
        for at, offsets, n in zip(np.divmod(within, columns), OFFSETS.T, shape[-2:], strict=True)
    )
    return np.asarray((plane * rows + y) * columns + x)


def _rough(image: Array, least: float) -> np.ndarray:
    """Return the flat indices of the pixels that stand out most from those on both sides."""
    xp, most = arrays.namespace(image), max(MAX_SHARE * math.prod(image.shape), MIN_LOOKS)
    roughness = xp.reshape(stencils.run(_roughness, [image], [], stencils.rank(image.shape)), (-1,))
    while (places := xp.nonzero(roughness > least)[0]).shape[0] > most:
        least *= 1.6
    return arrays.to_host(places)


def _roughness(m: Any, inputs: list[Array], _: list[float], ndim: int) -> Array:
    """Look two steps away, as a defect may be two pixels wide; but a smooth ridge is none."""
    (x,), sizes, around = inputs, [], []
    for axis in (ndim - 2, ndim - 1):
        before, after = (abs(x - m.at(x, *stencils.along(axis, step))) for step in (-2, 2))
        sizes.append(m.minimum(before, after))
        around += [m.at(x, *stencils.along(axis, step)) for step in (-1, 1)]
    return m.minimum(m.maximum(*sizes), 1.5 * abs(x - 0.25 * sum(around[1:], around[0])))


def border(image: Array, channel: Channel) -> Array | None:
    """Return where `image` has a border of one value, as registration leaves; or else None."""
    xp = arrays.namespace(image)
    if min(image.shape) < 8 or (fill := _fill_value(image, channel)) is None:
        return None
    image = image - fill
    lit = image != 0
    outside, steps = xp.zeros_like(lit), []
    for axis in range(image.ndim):
        # Along an axis that the PSF hardly blurs, a real edge is abrupt too.
        telling = channel.kernel.widths(0.3)[axis] >= 2
        counts = xp.cumulative_sum(xp.astype(lit, xp.int32), axis=axis, dtype=xp.int32)
        total = counts[(*[slice(None)] * axis, slice(image.shape[axis] - 1, None), ...)]
        outside = outside | (counts == 0) | ((counts == total) & ~lit)
        for depth, direction in ((counts == 2, 1), (counts == total - 1, -1)) if telling else ():
            beyond = ~xp.roll(lit, 2 * direction, axis=axis)
            at = depth & lit & beyond
            steps.append((image[at], xp.roll(image, -2 * direction, axis=axis)[at]))
    cover = int(xp.count_nonzero(~outside))
    if not steps or cover < MIN_COVER * math.prod(image.shape):
        return None
    near, far = (abs(arrays.to_host(xp.concat(list(parts)))) for parts in zip(*steps, strict=True))
    abrupt = (near > ABRUPT * far) & (fill != 0 or near > SIGMAS * channel.noise.nominal)
    holes = cover - int(xp.count_nonzero(lit))
    if len(near) < 8 or abrupt.mean() < (0.4 if fill else 0.5) or holes > MAX_ZEROS * cover:
        return None
    return outside


def _fill_value(image: Array, channel: Channel) -> float | None:
    """Return 0 if a corner has it; or a value that fills a corner, where noise would not let it."""
    places = np.ix_(*([0, 1, 2, n - 3, n - 2, n - 1] for n in image.shape))
    values = arrays.gather(image, np.asarray(np.ravel_multi_index(places, tuple(image.shape))))
    if (values[(slice(None, None, 5),) * image.ndim] == 0).any():
        return 0.0
    for corner in itertools.product((slice(0, 3), slice(3, 6)), repeat=image.ndim):
        value = float(values[corner].flat[0])
        rounded = value.is_integer() and channel.noise.measured < 2
        unclipped = channel.darkest < value < channel.noise.saturation
        if image.ndim > 1 and (values[corner] == value).all() and unclipped and not rounded:
            return value
    return None


def widened(flags: Array) -> Array:
    """Return `flags`, and their neighbours along each axis."""
    xp = arrays.namespace(flags)
    for axis, n in enumerate(flags.shape):
        lead = (slice(None),) * axis
        before = xp.concat(
            [flags[(*lead, slice(0, 1), ...)], flags[(*lead, slice(0, n - 1), ...)]], axis=axis
        )
        after = xp.concat(
            [flags[(*lead, slice(1, n), ...)], flags[(*lead, slice(n - 1, n), ...)]], axis=axis
        )
        flags = flags | before | after
    return flags
