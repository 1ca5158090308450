"""The parts of a photograph that show its blur best: edges in all directions, no saturation."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ...backend import arrays
from ...backend.arrays import Array
from ..view import Box, View

#: Up to this many regions of this side are used. An image that has no more pixels is used whole.
COUNT, SIDE = 3, 370
#: So many places along each axis are looked at, at a quarter of the resolution.
CANDIDATES, STEP = 5, 4
#: Pixels within this share of the brightest one may be saturated, if enough of them are.
NEAR_WHITE, MIN_SATURATED = 0.985, 2e-4
#: Contrast is evened out over this σ in pixels. Less than this share of the mean is not raised.
NEARBY, FLAT = 20.0, 0.3
#: An edge's rise is measured over this many pixels, at this quantile.
RISE, STRONGEST = 6, 0.998


class Regions(NamedTuple):
    """Grey regions along a first axis, from about 0 to 1; and 1 where they are sound."""

    pixels: Array
    sound: Array
    median: float


def regions_of(view: View, side: int = SIDE) -> Regions | None:
    """Return the best regions of `view`; None if it is flat."""
    boxes: list[Box] = [tuple(slice(0, n) for n in view.shape)]
    if math.prod(view.shape) > COUNT * side**2:
        boxes = _best(view, side)
    pieces = [view.read(box) for box in boxes]
    xp = arrays.namespace(pieces[0])
    pixels = xp.stack(pieces)
    sample = arrays.to_host(pixels[:, ::2, ::2])
    if not (sample := sample[np.isfinite(sample)]).size:
        return None
    low, middle, high, top = np.quantile(sample, (0.005, 0.5, 0.995, 1)).tolist()
    if not high > low:
        return None
    white, known = low + NEAR_WHITE * (top - low), xp.isfinite(pixels)
    pixels = xp.where(known, pixels, xp.full_like(pixels, middle))
    if MIN_SATURATED < np.mean(sample > white) < 0.3:
        known = known & (pixels < white)
    return Regions(
        (pixels - low) / (high - low),
        arrays.cast(known, pixels.dtype),
        (middle - low) / (high - low),
    )


def evened(regions: Regions) -> Regions:
    """Return `regions` with the same contrast everywhere, so that no lamp or edge outweighs all."""
    x, xp = regions.pixels, arrays.namespace(regions.pixels)

    def smoothed(y: Array) -> Array:
        gaps = (np.subtract.outer(*[np.arange(n)] * 2) / NEARBY for n in y.shape[1:])
        bells = (np.maximum(1 - gap**2 / 7, 0) ** 2 for gap in gaps)
        down, across = (arrays.to_like(b / b.sum(1, keepdims=True), y) for b in bells)
        return down @ y @ across.T

    down, across = (
        xp.diff(x, axis=a, prepend=x[(slice(None),) * a + (slice(1), ...)]) for a in (1, 2)
    )
    power = smoothed(down * down + across * across)
    scales = xp.sqrt(power + FLAT**2 * xp.mean(power) + 1e-12)
    return regions._replace(pixels=(x - smoothed(x)) / scales)


def steepness(regions: Regions) -> float:
    """Return the share of the strongest edges' rise that one pixel makes, at the least."""
    x, sound = (arrays.to_host(part) for part in regions[:2])
    inner = (slice(None), *(slice(RISE, n - RISE, 3) for n in x.shape[1:]))
    used = scipy.ndimage.minimum_filter(sound, (1, 7, 7))[inner] > 0  # Clipping steepens an edge.
    shares = []
    for step in np.array([(0, 1), (1, 0), (1, 1), (1, -1)]) if used.any() else ():
        near, far = (
            np.quantile(abs(np.roll(x, k * step, (1, 2)) - x)[inner][used], STRONGEST)
            for k in (1, RISE)
        )
        shares.append(near / (far + 1e-12) / np.hypot(*step) ** 0.7)
    return float(min(shares, default=1.0))


def isotropy(regions: Regions) -> float:
    """Return the power of the edges in the direction that has the least, over the most."""
    small = np.array(
        [arrays.to_host(_shrunk(regions.pixels[n, ...])) for n in range(regions.pixels.shape[0])]
    )
    least, most = np.linalg.eigvalsh(np.cov([g.ravel() for g in np.gradient(small, axis=(1, 2))]))
    return float(least / (most + 1e-30))


def _best(view: View, side: int) -> list[Box]:
    sides = [min(n, max(side, side**2 // min(view.shape))) for n in view.shape]
    starts = (
        np.linspace(0, n - s, 2 * min(CANDIDATES, n // s) + 1)[1::2].astype(int).tolist()
        if n >= 3 * s else sorted({0, (n - s) * (n >= 1.6 * s)})
        for n, s in zip(view.shape, sides, strict=True)
    )  # fmt: skip
    boxes = [
        tuple(slice(i, i + s) for i, s in zip(at, sides, strict=True))
        for at in itertools.product(*starts)
    ]
    small = np.array([arrays.to_host(_shrunk(view.read(box))) for box in boxes])
    finite = small[np.isfinite(small)]
    white = finite.min() + NEAR_WHITE * np.ptp(finite) if finite.size else 0.0
    scores = np.array([_score(x, white) for x in small])
    chosen = [i for i in np.argsort(-scores)[:COUNT] if scores[i] >= 0.2 * scores.max()]
    return [boxes[i] for i in chosen]


def _shrunk(piece: Array) -> Array:
    xp, (rows, columns) = arrays.namespace(piece), (max(n // STEP, 1) for n in piece.shape)
    piece = piece[: min(rows * STEP, piece.shape[0]), : min(columns * STEP, piece.shape[1])]
    return xp.mean(xp.reshape(piece, (rows, -1, columns, piece.shape[1] // columns)), axis=(1, 3))


def _score(small: np.ndarray, white: float) -> float:
    """Return the strength of the edges in the direction that has the least."""
    if min(small.shape) < 4:
        return 0.0
    bad = ~(small < white)
    # Edges that a blur has left wider than a texture's grain say the most.
    down, across = (np.nan_to_num(g) * ~bad for g in np.gradient(small))
    tensor = [[np.mean(a * b) for a in (down, across)] for b in (down, across)]
    return float(np.sqrt(max(np.linalg.eigvalsh(tensor)[0], 0)) * max(1 - 5 * bad.mean(), 0.01))
