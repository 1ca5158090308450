"""The patches of an image that come to the host, to be measured there."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array
from ..tiling.tiles import Box, extent

#: The side of a patch, by the number of axes: some thousand pixels each time.
PATCH_SIDES = {0: 1, 1: 128, 2: 32, 3: 16}
#: Patches hold this many pixels in all, which gives the noise to about 1 %.
SAMPLE_SIZE = 1 << 18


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


def usable(patches: np.ndarray, saturation: float) -> np.ndarray:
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
