"""Patches spread over an image, each reduced on its device to the few numbers that are needed."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.compiler.fusion import fused
from ...backend.vectors import at_least, squared_magnitudes
from .patch_spectra import Bands

Box = tuple[slice, ...]

#: The side of a patch, by the number of axes: some thousand pixels each time.
PATCH_SIDES = {0: 1, 1: 128, 2: 32, 3: 16}
#: Patches hold this many pixels in all, which gives the noise to about 1 %.
SAMPLE_SIZE = 1 << 18
#: A block has about this many pixels, so its mean has a quarter of their noise.
BLOCK_SIZE = 16
#: Detail is the difference between Gaussian blurs of these widths, in pixels.
DETAIL_WIDTHS = (0.8, 4)
#: So many of a piece's brightest slices are kept, to find where the sensor clips.
BRIGHTEST = 64
#: The columns of a patch's row of numbers. Its power in each band and each ring follows them.
KNOWN, LEVEL, BACKGROUND, DARKEST, CLIPPED, SKEW, STATED, ACTIVITY, VARIANCE, SHARED = range(10)
POWER = SHARED + 1


class Plane(NamedTuple):
    """One channel of a piece, with NaN where it is left out; and its map of errors, or None."""

    image: Array
    errors: Array


@dataclass(frozen=True)
class Sample:
    """What one piece of a channel contributes. Pixels that are left out are NaN."""

    low: float
    high: float
    #: The highest of the maxima of its slices along each axis.
    maxima: np.ndarray
    negatives: int
    #: A row of numbers for each patch, by its number: the order must not depend on the tiles.
    patches: dict[int, np.ndarray]


def patch_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of a patch of an image of `shape`."""
    return tuple(min(PATCH_SIDES[sum(n > 1 for n in shape)], n) for n in shape)


class Patches(NamedTuple):
    """Some patches of one `shape`, with their `numbers` in the frame."""

    shape: tuple[int, ...]
    numbers: np.ndarray
    #: A row for each, with its first index along each axis of the piece that holds it.
    corners: np.ndarray


def patch_corners(shape: tuple[int, ...]) -> np.ndarray:
    """Return the corners of patches that are spread evenly over an image of `shape`."""
    sides = patch_shape(shape)
    counts = [
        1 + math.ceil((n - s) / max(s * 3 // 8, 1)) for n, s in zip(shape, sides, strict=True)
    ]
    while math.prod(counts) * math.prod(sides) > SAMPLE_SIZE:
        counts[counts.index(max(counts))] = int(max(counts) * 0.95)
    starts = (
        np.linspace(0, n - s, c).astype(int) for n, s, c in zip(shape, sides, counts, strict=True)
    )
    return np.stack(np.meshgrid(*starts, indexing="ij"), axis=-1).reshape(-1, len(shape))


def sample(channels: Sequence[Plane], at: Patches, bands: Sequence[Bands]) -> list[Sample]:
    """Sample the channels of a piece, with the patches `at`."""
    xp, samples = arrays.namespace(channels[0].image), []
    previous = None
    for (piece, errors), its_bands in zip(channels, bands, strict=True):
        low, maxima = _extremes(piece, piece)
        if holes := not math.isfinite(maxima[-1] - low):
            known = xp.isfinite(piece)
            filled = (xp.where(known, piece, xp.full_like(piece, x)) for x in (math.inf, -math.inf))
            low, maxima = _extremes(*filled)
        high = float(maxima[-1])
        rows = {}
        if len(at.numbers):
            # Squares of the pixels themselves might not fit their dtype.
            unit = 2.0 ** math.frexp(high - low if low < high else 1.0)[1]
            patches, stated = gathered(piece, at.corners, at.shape), np.zeros(len(at.numbers))
            if errors is not None:
                patches, stated = _typical(patches, gathered(errors, at.corners, at.shape))
                holes = True
            table, previous = _summed_up(patches, its_bands, previous, unit, holes=holes)
            table[:, ACTIVITY:] *= unit**2
            table[:, STATED] = stated
            rows = dict(zip(at.numbers.tolist(), table, strict=True))
        negatives = int(xp.count_nonzero(piece < 0)) if low < 0 else 0
        samples.append(Sample(low, high, maxima, negatives, rows))
    return samples


def _typical(patches: Array, errors: Array) -> tuple[Array, np.ndarray]:
    """Return `patches` without the pixels whose `errors` stand out, and the median of each's."""
    xp, count = arrays.namespace(patches), patches.shape[0]
    unknown = xp.full_like(patches, math.nan)
    rows = arrays.to_host(xp.where(xp.isfinite(patches) & (errors > 0), errors, unknown)).reshape(
        count, -1
    )
    medians = np.nan_to_num(np.sort(rows)[range(count), np.isfinite(rows).sum(axis=1) // 2])
    limits = arrays.to_like(4 * medians.reshape(-1, *[1] * (patches.ndim - 1)), patches)
    return xp.where((errors > limits) & (limits > 0), unknown, patches), medians


def _extremes(for_low: Array, for_high: Array) -> tuple[float, np.ndarray]:
    """Return the lowest value, and in ascending order the highest maxima of the slices."""
    xp, axes = arrays.namespace(for_high), set(range(for_high.ndim))
    maxima = arrays.joined([xp.max(for_high, axis=tuple(axes - {axis})) for axis in sorted(axes)])
    low, maxima = arrays.fetch(xp.min(for_low), xp.sort(maxima)[-min(BRIGHTEST, maxima.shape[0]) :])
    return float(low), np.sort(maxima)


def block_means(x: Array, first_axis: int = 0) -> Array:
    """Return the means of blocks of about `BLOCK_SIZE` pixels, over the axes from `first_axis`."""
    xp, wide = arrays.namespace(x), [a for a in range(first_axis, x.ndim) if x.shape[a] >= 8]
    key, shape, inner = [], [], []
    for axis, n in enumerate(x.shape):
        side = min(round(BLOCK_SIZE ** (1 / len(wide))), n // 2) if axis in wide else 1
        key.append(slice(0, n - n % side))
        shape += [n // side, side]
        inner.append(2 * axis + 1)
    split = xp.reshape(x[tuple(key)], tuple(shape))
    if not arrays.is_numpy(x):
        return xp.mean(split, axis=tuple(inner))
    for done, axis in enumerate(inner):  # NumPy is several times as quick with one axis at a time.
        split = xp.mean(split, axis=axis - done)
    return split


def gathered(piece: Array, corners: np.ndarray, shape: tuple[int, ...]) -> Array:
    """Return the patches along a first axis: in one gather, and not a launch for each."""
    first, within = (
        arrays.indices_like(np.ravel_multi_index(tuple(places), piece.shape).ravel(), piece)
        for places in (corners.T, np.indices(shape))
    )
    patches = arrays.taken(piece, arrays.flat(first[:, None] + within))
    return arrays.namespace(piece).reshape(patches, (-1, *shape))


def _summed_up(
    patches: Array, bands: Bands, previous: Array, unit: float, *, holes: bool
) -> tuple[np.ndarray, Array]:
    """Return a row for each patch, and the patches' detail, to set the next channel against."""
    xp, count = arrays.namespace(patches), patches.shape[0]
    shares = []
    if holes:
        patches, known = _filled(patches)
        shares.append(known)
    window = arrays.to_like(bands.window.ravel(), patches)
    flat = xp.reshape(patches, (count, -1))
    level, top, bottom = flat @ (window * window), xp.max(flat, axis=1), xp.min(flat, axis=1)
    limits = (x[:, None] for x in (level, top, bottom))
    centred, detail, energy, extreme = _parts(flat, *limits, window, 1 / unit)
    spectra = xp.fft.rfftn(xp.reshape(detail, patches.shape), axes=tuple(range(1, patches.ndim)))
    power = squared_magnitudes(xp.reshape(spectra, (count, -1)))
    banded = xp.take(power, arrays.indices_like(bands.members.ravel(), power), axis=1)
    # The median of a band passes over the few frequencies that stripes fill.
    size = bands.members.shape[1]
    medians = xp.sort(xp.reshape(banded, (count, -1, size)), axis=2)[:, :, size // 2]
    blocks = xp.sort(xp.reshape(block_means(patches, 1), (count, -1)), axis=1)
    cubes = _cubes(*(_smoothed(xp.reshape(centred, patches.shape), w) for w in DETAIL_WIDTHS))
    products = [energy] if previous is None else [energy, detail * previous[0]]
    columns = [
        level,
        blocks[:, blocks.shape[1] // 4],
        blocks[:, 0],
        power @ arrays.to_like(bands.contrast, power),
        *(xp.sum(x, axis=1) for x in (extreme, *cubes, *products)),
        *shares,
    ]
    found = arrays.fetch(*columns)
    table = np.ones((count, POWER))
    table[:, [LEVEL, BACKGROUND, DARKEST, ACTIVITY]] = np.transpose(found[:4])
    extremes, signed, total, variance, *rest = found[4:]
    table[:, CLIPPED], table[:, SKEW] = extremes / flat.shape[1], signed / (total + 1e-30)
    table[:, VARIANCE] = table[:, SHARED] = variance
    if previous is not None:
        table[:, SHARED] = rest[0] * np.sqrt(variance / np.maximum(previous[1], 1e-30))
    if holes:
        table[:, KNOWN] = rest[-1]
    # Power is exponentially distributed, and this is the mean of its median over its own mean.
    medians = medians / float(np.sum(1 / np.arange(size - size // 2, size + 1)))
    return np.c_[table, arrays.to_host(xp.concat([medians, bands.rings.means(power)], axis=1))], (
        detail,
        variance,
    )


@fused
def _parts(
    m: Any, x: Array, level: Array, top: Array, bottom: Array, window: Array, scale: float
) -> tuple[Array, ...]:
    """Return the patches less their level, that under the window, its square, and extremes."""
    centred = (x - level) * scale
    return (
        centred,
        centred * window,
        m.abs2(centred * window),
        m.where(m.minimum(top - x, x - bottom) > 0, 0 * x, 1.0),
    )


@fused
def _cubes(_: Any, fine: Array, coarse: Array) -> tuple[Array, Array]:
    """Return the cubes of the detail and their sizes. Their sums are equal if it is all bright."""
    cubes = (fine - coarse) * (fine - coarse) * (fine - coarse)
    return cubes, abs(cubes)


def _smoothed(patches: Array, width: float) -> Array:
    """Return a row for the inside of each patch under a Gaussian: a matrix on each axis."""
    xp, count = arrays.namespace(patches), patches.shape[0]
    matrices = {n: arrays.to_like(_gaussians(n, width), patches) for n in set(patches.shape[1:])}
    for done, n in enumerate(reversed(patches.shape[1:])):
        if done:
            patches = xp.permute_dims(patches, (0, 2, 1))
        patches = xp.reshape(patches, (-1, n)) @ matrices[n]
        patches = xp.reshape(patches, (count, -1, matrices[n].shape[1]))
    return xp.reshape(patches, (count, -1))


@functools.cache
def _gaussians(n: int, width: float) -> np.ndarray:
    """Return a column of `n` weights for each inner place of a patch."""
    matrix = np.exp(-((np.subtract.outer(range(n), range(n // 8, n - n // 8)) / width) ** 2) / 2)
    matrix = np.where(matrix > 1e-9, matrix, 0)
    return np.asarray(matrix / matrix.sum(axis=0))


def _filled(patches: Array) -> tuple[Array, Array]:
    """Fill each hole from its neighbours, or else its patch; also return the known share."""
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
