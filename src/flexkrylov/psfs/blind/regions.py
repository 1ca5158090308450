"""The parts of a photograph that show its blur best: edges in all directions, no saturation."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array
from ..view import Box, View

#: Up to this many regions of this side are used. An image that has no more pixels is used whole.
COUNT, SIDE = 3, 370
#: So many places along each axis are looked at, at a quarter of the resolution.
CANDIDATES, STEP = 5, 4
#: Pixels within this share of the brightest one may be saturated, if enough of them are.
NEAR_WHITE, MIN_SATURATED = 0.985, 2e-4


class Regions(NamedTuple):
    """Grey regions along a first axis, from about 0 to 1; and 1 where they are sound."""

    pixels: Array
    sound: Array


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
    return Regions((pixels - low) / (high - low), arrays.cast(known, pixels.dtype))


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
