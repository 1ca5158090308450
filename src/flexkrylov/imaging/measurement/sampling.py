"""Patches spread over an image, each reduced on its device to the few numbers that are needed."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.vectors import at_least
from .patch_spectra import Bands

Box = tuple[slice, ...]

#: The side of a patch, by the number of axes: some thousand pixels each time.
PATCH_SIDES = {0: 1, 1: 128, 2: 32, 3: 16}
#: Patches hold this many pixels in all, which gives the noise to about 1 %.
SAMPLE_SIZE = 1 << 18
#: A block has about this many pixels, so its mean has a quarter of their noise.
BLOCK_SIZE = 16
#: Detail is the difference between Gaussian blurs of these widths, in pixels.
DETAIL_WIDTHS = (0.8, 4.0)
#: The columns of a patch's row of numbers. Its power in each of the `Bands` follows them.
KNOWN, LEVEL, GROUND, DARKEST, CLIPPED, SKEW, ACTIVITY, VARIANCE, SHARED, POWER = range(10)


@dataclass(frozen=True)
class Sample:
    """What one piece of a channel contributes. Pixels that are left out are NaN."""

    low: float
    high: float
    at_high: int
    negatives: int
    #: A row of numbers for each patch, by its number: the order must not depend on the tiles.
    patches: dict[int, np.ndarray]


def patch_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of a patch of an image of `shape`."""
    return tuple(min(PATCH_SIDES[sum(n > 1 for n in shape)], n) for n in shape)


def patch_boxes(shape: tuple[int, ...]) -> list[Box]:
    """Return patches spread evenly over an image of `shape`."""
    sides = patch_shape(shape)
    counts = [
        1 + math.ceil((n - s) / max(s * 3 // 8, 1)) for n, s in zip(shape, sides, strict=True)
    ]
    while math.prod(counts) * math.prod(sides) > SAMPLE_SIZE:
        counts[counts.index(max(counts))] = int(max(counts) * 0.95)
    starts = (
        np.linspace(0, n - s, c).astype(int).tolist()
        for n, s, c in zip(shape, sides, counts, strict=True)
    )
    return [
        tuple(slice(i, i + s) for i, s in zip(first, sides, strict=True))
        for first in itertools.product(*starts)
    ]


def sample(
    channels: Sequence[Array], boxes: dict[int, Box], bands: Sequence[Bands]
) -> list[Sample]:
    """Sample the channels of a piece, with patches at `boxes`."""
    xp, samples = arrays.namespace(channels[0]), []
    previous = None
    for piece, its_bands in zip(channels, bands, strict=True):
        low, high = map(float, arrays.fetch(xp.min(piece), xp.max(piece)))
        if holes := not math.isfinite(high - low):
            known = xp.isfinite(piece)
            low = float(xp.min(xp.where(known, piece, xp.full_like(piece, math.inf))))
            high = float(xp.max(xp.where(known, piece, xp.full_like(piece, -math.inf))))
        rows = {}
        if boxes:
            # Squares of the pixels themselves might not fit their dtype.
            unit = 2.0 ** math.frexp(high - low if low < high else 1.0)[1]
            patches = _gathered(piece, list(boxes.values())) / unit
            table, previous = _summed_up(patches, its_bands, previous, holes=holes)
            table[:, LEVEL:CLIPPED] *= unit
            table[:, ACTIVITY:] *= unit**2
            rows = dict(zip(boxes, table, strict=True))
        negatives = int(xp.count_nonzero(piece < 0)) if low < 0 else 0
        samples.append(Sample(low, high, int(xp.count_nonzero(piece == high)), negatives, rows))
    return samples


def block_means(x: Array, first_axis: int = 0) -> Array:
    """Return the means of blocks of about `BLOCK_SIZE` pixels, over the axes from `first_axis`."""
    xp, wide = arrays.namespace(x), [a for a in range(first_axis, x.ndim) if x.shape[a] >= 8]
    for axis in wide:
        side = min(round(BLOCK_SIZE ** (1 / len(wide))), x.shape[axis] // 2)
        count = x.shape[axis] // side
        whole = x[(*[slice(None)] * axis, slice(0, count * side), ...)]
        split = xp.reshape(whole, (*x.shape[:axis], count, side, *x.shape[axis + 1 :]))
        x = xp.mean(split, axis=axis + 1)
    return x


def _gathered(piece: Array, boxes: list[Box]) -> Array:
    """Return the patches along a first axis: in one gather, and not a launch for each."""
    xp, shape = arrays.namespace(piece), tuple(part.stop - part.start for part in boxes[0])
    starts = [[part.start for part in axis] for axis in zip(*boxes, strict=True)]
    corners, within = (
        arrays.indices_like(np.ravel_multi_index(places, piece.shape).ravel(), piece)
        for places in (starts, tuple(np.indices(shape)))
    )
    places = xp.reshape(corners[:, None] + within, (-1,))
    return xp.reshape(xp.take(xp.reshape(piece, (-1,)), places), (-1, *shape))


def _summed_up(
    patches: Array, bands: Bands, previous: Array, *, holes: bool
) -> tuple[np.ndarray, Array]:
    """Return a row for each patch, and the patches' detail, which the next channel is set against."""
    xp, count = arrays.namespace(patches), patches.shape[0]
    known = xp.ones(count, dtype=patches.dtype, device=arrays.device(patches))
    if holes:
        patches, known = _filled(patches)
    window = arrays.to_like(bands.window.ravel(), patches)
    flat = xp.reshape(patches, (count, -1))
    level, top, bottom = flat @ (window * window), xp.max(flat, axis=1), xp.min(flat, axis=1)
    extreme = (flat == top[:, None]) | (flat == bottom[:, None])
    detail = (flat - level[:, None]) * window
    spectra = xp.fft.rfftn(xp.reshape(detail, patches.shape), axes=tuple(range(1, patches.ndim)))
    power = xp.reshape(xp.abs(spectra), (count, -1)) ** 2
    banded = xp.take(power, arrays.indices_like(bands.members.ravel(), power), axis=1)
    # The median of a band passes over the few frequencies that stripes fill.
    size = bands.members.shape[1]
    medians = xp.sort(xp.reshape(banded, (count, -1, size)), axis=2)[:, :, size // 2]
    blocks = xp.sort(xp.reshape(block_means(patches, 1), (count, -1)), axis=1)
    variance = xp.sum(detail * detail, axis=1)
    other, its_variance = (detail, variance) if previous is None else previous
    columns = (
        known, level, blocks[:, blocks.shape[1] // 4], blocks[:, 0],
        xp.mean(arrays.cast(extreme, flat.dtype), axis=1), _skews(patches),
        power @ arrays.to_like(bands.contrast, power), variance,
        xp.sum(detail * other, axis=1) * xp.sqrt(variance / at_least(its_variance, 1e-30)),
    )  # fmt: skip
    table = arrays.to_host(xp.concat([xp.stack(columns, axis=1), medians], axis=1)).astype(float)
    # Power is exponentially distributed, and this is the mean of its median over its own mean.
    table[:, POWER:] /= np.sum(1 / np.arange(size - size // 2, size + 1))
    return table, (detail, variance)


def _skews(patches: Array) -> Array:
    """Return for each patch 1 if its detail is all bright, −1 if all dark, and 0 for edges."""
    xp, shape = arrays.namespace(patches), tuple(patches.shape[1:])
    flat = xp.reshape(patches, (patches.shape[0], -1))
    flat = flat - flat[:, :1]
    fine, coarse = (_smoothed(xp.reshape(flat, patches.shape), width) for width in DETAIL_WIDTHS)
    inside = (slice(n // 8, n - n // 8) for n in shape)
    detail = xp.reshape((fine - coarse)[(slice(None), *inside)], (patches.shape[0], -1))
    cubes = detail * detail * detail
    return xp.sum(cubes, axis=1) / (xp.sum(xp.abs(cubes), axis=1) + 1e-30)


def _smoothed(patches: Array, width: float) -> Array:
    """Apply a Gaussian as a small matrix on each axis."""
    xp = arrays.namespace(patches)
    for n in reversed(patches.shape[1:]):
        matrix = np.exp(-((np.subtract.outer(range(n), range(n)) / width) ** 2) / 2)
        matrix = np.where(matrix > 1e-9, matrix, 0)
        patches = xp.moveaxis(patches @ arrays.to_like(matrix / matrix.sum(0), patches), -1, 1)
    return patches


def _filled(patches: Array) -> tuple[Array, Array]:
    """Fill each hole from its neighbours, or else its patch; also return the share that is known."""
    xp, axes = arrays.namespace(patches), tuple(range(1, patches.ndim))
    known = xp.isfinite(patches)
    total, count = (
        xp.where(known, patches, xp.zeros_like(patches)),
        arrays.cast(known, patches.dtype),
    )
    share = xp.mean(count, axis=axes, keepdims=True)
    mean = xp.mean(total, axis=axes, keepdims=True) / at_least(share, 1e-9)
    total, count = (
        sum(xp.roll(x, step, axis=axis) for axis in axes for step in (-1, 1))
        for x in (total, count)
    )
    return xp.where(known, patches, (total + 1e-6 * mean) / (count + 1e-6)), xp.reshape(
        share, (-1,)
    )
