"""What is measured once for a whole image, so that all its tiles are treated alike."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..backend import arrays
from ..backend.arrays import Array
from . import gain, spectrum
from .kernel import Kernel
from .options import Options
from .tiles import Box, extent

#: The side of a patch, by the number of axes: some thousand pixels each time.
PATCH_SIDES = {0: 1, 1: 128, 2: 32, 3: 16}
#: Patches hold this many pixels in all, which gives the noise to about 1 %.
SAMPLE_SIZE = 1 << 18
#: This many pixels at the very same highest value are a saturated highlight, not chance.
MIN_SATURATED = 4
#: Channels whose edges correlate this well are colours of one picture.
MIN_CORRELATION = 0.6
#: With the sparse prior, values this many σ below zero are still taken as noise on a dark ground.
DARK_SIGMAS = 6.0
#: Detail is the difference between Gaussian blurs of these widths, in pixels. Its skew is above
#: 0.9 in star fields and galaxies, and below 0.65 in photographs and stained cells.
DETAIL_WIDTHS = (0.8, 4.0)
MIN_SKEW = 0.8
#: Rounding alone leaves a quarter of a smooth photograph's second differences exactly 0.
MIN_EXACT_SHARE = 0.5


@dataclass(frozen=True)
class Channel:
    """One channel of the image. All figures are in the units of its pixels."""

    kernel: Kernel
    #: The standard deviation of a pixel at `level`, as given or as found.
    noise: float
    #: The same as found, even if it was given.
    measured_noise: float
    #: What the fit takes as noise: `noise`, or the error due to an inexact PSF if that is larger.
    sigma: float
    contrast: float
    #: The darkest, the median and the brightest pixel.
    low: float
    level: float
    high: float
    #: At a value v the variance is sigma² (1 + growth (v − level)).
    growth: float
    saturation: float
    nonnegative: bool
    #: Whether the image has detail that the PSF would have removed.
    suspect: bool
    #: Whether its detail is that of bright points, with next to no dark ones or edges.
    points: bool


@dataclass(frozen=True)
class Survey:
    """All the channels of an image."""

    channels: tuple[Channel, ...]
    #: Whether they are three colours that share their edges.
    color: bool


@dataclass(frozen=True)
class Sample:
    """What one piece of a channel contributes. Pixels that are left out are NaN."""

    low: float
    high: float
    at_high: int
    #: By their numbers, so that the order does not depend on the tiles.
    patches: dict[int, np.ndarray]


def patch_boxes(shape: tuple[int, ...]) -> list[Box]:
    """Return patches spread evenly over an image of `shape`."""
    side = PATCH_SIDES[sum(n > 1 for n in shape)]
    sides = [min(side, n) for n in shape]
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


def sample(piece: Array, boxes: dict[int, Box]) -> Sample:
    """Sample `piece` where it is; only the patches at `boxes` come to the host."""
    xp = arrays.namespace(piece)
    low, high = map(float, arrays.fetch(xp.min(piece), xp.max(piece)))
    if not math.isfinite(high - low):
        known = xp.isfinite(piece)
        low = float(xp.min(xp.where(known, piece, xp.full_like(piece, math.inf))))
        high = float(xp.max(xp.where(known, piece, xp.full_like(piece, -math.inf))))
    patches = {}
    if boxes:
        # One gather, in place of a launch for each patch.
        corners = np.ravel_multi_index(
            [[part.start for part in axis] for axis in zip(*boxes.values(), strict=True)],
            piece.shape,
        )
        within = np.ravel_multi_index(
            tuple(np.indices(extent(next(iter(boxes.values()))))), piece.shape
        )
        places = arrays.to_like(np.add.outer(corners, within).ravel(), piece, xp.int64)
        taken = arrays.to_host(xp.take(xp.reshape(piece, (-1,)), places))
        patches = dict(zip(boxes, taken.reshape(-1, *within.shape).astype(float), strict=True))
    return Sample(low, high, int(xp.count_nonzero(piece == high)), patches)


def conclude(
    pieces: Iterable[Sequence[Sample]],
    kernels: Sequence[Kernel],
    options: Options,
    step: float,
    eps: float,
) -> Survey:
    """Sum up `pieces`, each a sample for every channel.

    `step` is what the pixels were rounded to, or 0, and
    `eps` the precision that the work is done in.
    """
    by_channel = list(zip(*pieces, strict=True))
    numbered = (
        {n: p for part in samples for n, p in part.patches.items()} for samples in by_channel
    )
    patches = [np.array([found[n] for n in sorted(found)]) for found in numbered]
    channels = tuple(
        _channel(*parts, options, step, eps)
        for parts in zip(by_channel, patches, kernels, strict=True)
    )
    return Survey(channels, len(channels) == 3 and _share_edges(patches))


def _channel(
    samples: Sequence[Sample],
    patches: np.ndarray,
    kernel: Kernel,
    options: Options,
    step: float,
    eps: float,
) -> Channel:
    low, high = min(s.low for s in samples), max(s.high for s in samples)
    if low > high:  # Every pixel is left out.
        low = high = 0.0
    at_high = sum(s.at_high for s in samples if s.high == high)
    saturation = high if at_high >= MIN_SATURATED and low < high else math.inf
    saturation = saturation if options.saturation is None else float(options.saturation)
    unit = high - low or abs(high) or 1.0
    patches = _usable((patches - low) / unit, (saturation - low) / unit)
    found, level = spectrum.measure(patches, kernel.values), float(np.median(patches))
    # Points have a flat spectrum, which the model of a photograph would take for noise.
    points = _skew(patches) > MIN_SKEW
    if points:
        found = replace(found, noise=min(found.noise, found.finest_noise))
    if _is_drawn(patches):
        found = replace(found, noise=0.0)
    measured = max(found.noise * unit, step / math.sqrt(12))
    noise = measured if options.noise is None else options.noise
    rounding = 16 * eps * (max(abs(low), abs(high)) or 1.0)
    sigma = max(
        noise,
        options.psf_error * found.removed * found.typical_contrast * unit,
        1e-5 * (high - low),
        rounding,
    )
    if options.gain is None:
        growth = gain.relative_gain(patches, level) / unit * (noise / sigma) ** 2
    else:
        growth = options.gain / sigma / sigma
    nonnegative = options.nonnegative
    if nonnegative is None:
        nonnegative = low >= (-DARK_SIGMAS * sigma if options.prior == "sparse" else 0)
    suspect = found.noise > 2 * found.finest_noise and found.noise > 0.05 * found.typical_contrast
    contrast = max(found.contrast * unit, sigma / 4)
    return Channel(
        kernel=kernel,
        noise=noise,
        measured_noise=measured,
        sigma=sigma,
        contrast=contrast,
        level=low + level * unit,
        growth=growth,
        saturation=saturation,
        low=low,
        high=high,
        nonnegative=nonnegative,
        suspect=suspect,
        points=points,
    )


def _is_drawn(patches: np.ndarray) -> bool:
    """Say whether most pixels continue their neighbours exactly, which no noise would allow.

    The sharp edges of a drawing fill every frequency, and would be taken for noise.
    """
    axes = [axis for axis in range(1, patches.ndim) if patches.shape[axis] > 2]
    detail, values = patches, patches
    for axis in axes:
        detail, values = (
            np.diff(detail, 2, axis),
            values.take(range(1, values.shape[axis] - 1), axis),
        )
    # Noise may have been clipped at black or white, unless there is nothing else.
    between = (values > 0) & (values < 1)
    exact = abs(detail[between] if between.any() else detail) < 1e-9
    return bool(axes) and bool(exact.mean() > MIN_EXACT_SHARE)


def _skew(patches: np.ndarray) -> float:
    """Return how one-sided the detail is: 1 if all of it is bright, −1 if all is dark."""
    fine, coarse = (_smoothed(patches, width) for width in DETAIL_WIDTHS)
    inside = (slice(n // 8, n - n // 8) for n in patches.shape[1:])
    detail = (fine - coarse)[:, *inside]
    return float(np.sum(detail**3) / (np.sum(abs(detail) ** 3) or 1.0))


def _smoothed(patches: np.ndarray, width: float) -> np.ndarray:
    """Apply a Gaussian as a small matrix on each axis, which spares the import of a filter."""
    for axis, n in enumerate(patches.shape[1:], 1):
        matrix = np.exp(-((np.subtract.outer(range(n), range(n)) / width) ** 2) / 2)
        patches = np.moveaxis(np.moveaxis(patches, axis, -1) @ (matrix / matrix.sum(0)), -1, axis)
    return patches


def _usable(patches: np.ndarray, saturation: float) -> np.ndarray:
    """Prefer patches with no holes, highlights or exactly flat parts, which hide the noise."""
    flat = patches.reshape(len(patches), -1)
    known = np.isfinite(flat)
    if not known.all():
        means = np.where(known, flat, 0).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
        patches = _filled(patches, means)
    extreme = ((flat >= saturation) | (flat <= 0)).mean(axis=1)
    varied = np.ptp(patches.reshape(flat.shape), axis=1) > 0
    whole, mostly = known.all(axis=1), known.mean(axis=1) > 0.5
    for wanted in (
        whole & (extreme < 0.02) & varied,
        mostly & (extreme < 0.02) & varied,
        mostly & varied,
    ):
        if wanted.sum() >= max(1, 0.1 * len(patches)):
            return np.asarray(patches[wanted])
    return np.asarray(patches[varied] if varied.any() else patches)


def _filled(patches: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Give each missing pixel the mean of its known neighbours, or else that of its patch."""
    from scipy.ndimage import uniform_filter

    known, size = np.isfinite(patches), (1, *[3] * (patches.ndim - 1))
    total, count = (uniform_filter(x, size) for x in (np.where(known, patches, 0), known * 1.0))
    fallback = means.reshape(-1, *[1] * (patches.ndim - 1))
    return np.where(
        known, patches, np.where(count > 1e-6, total / np.maximum(count, 1e-6), fallback)
    )


def _share_edges(patches: Sequence[np.ndarray]) -> bool:
    stack = np.array(patches)
    stack = stack[:, np.isfinite(stack).reshape(3, stack.shape[1], -1).all(axis=(0, 2))]
    edges = (stack - stack.mean(axis=tuple(range(2, stack.ndim)), keepdims=True)).reshape(3, -1)
    if not edges.any(axis=1).all():
        return False
    return bool(np.corrcoef(edges / abs(edges).max(axis=1, keepdims=True)).min() > MIN_CORRELATION)
