"""The coarser levels of a pyramid, made a block at a time."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .gaps import NoData
from .uncompressed import Key

#: About this many values of the finer level are held at a time.
BLOCK_VALUES = 4_000_000


def shrink(fine: Any, coarse: Any, nodata: NoData | None = None) -> None:
    """Fill the array `coarse` with the means of `fine`, leaving out values that are `nodata`."""
    edges = [np.arange(m + 1) * n // m for n, m in zip(fine.shape, coarse.shape, strict=True)]
    ratio = math.prod(fine.shape) / math.prod(coarse.shape)
    for key in blocks(coarse, BLOCK_VALUES / ratio):
        cuts = [e[part.start : part.stop + 1] for e, part in zip(edges, key, strict=True)]
        piece = np.asarray(fine[above := tuple(slice(int(c[0]), int(c[-1])) for c in cuts)])
        if nodata is None:
            means = _means(piece, cuts)
        else:
            valid = ~nodata.marks(piece, above)
            shares = _means(valid, cuts)
            means = _means(np.where(valid, piece, 0), cuts) / np.maximum(shares, 1e-9)
        values = (means if piece.dtype.kind == "f" else np.rint(means)).astype(piece.dtype)
        coarse[key] = values if nodata is None else nodata.put(values, key, shares == 0)


def blocks(array: Any, size: float = BLOCK_VALUES) -> Iterator[Key]:
    """Yield pieces of about `size` values, each of whole chunks if `array` has them."""
    sides = list(getattr(array, "chunks", [1] * len(array.shape)))
    for axis in reversed(range(len(sides))):
        sides[axis] = min(sides[axis] * max(int(size / math.prod(sides)), 1), array.shape[axis])
    return itertools.product(
        *(
            [slice(i, min(i + side, n)) for i in range(0, n, side)]
            for n, side in zip(array.shape, sides, strict=True)
        )
    )


def _means(x: np.ndarray, cuts: list[np.ndarray]) -> np.ndarray:
    dtype = np.promote_types(x.dtype, np.float32)
    for axis, edges in enumerate(cuts):
        if (most := int(np.diff(edges).max())) > 1:
            # A short bin counts its last value twice.
            places = (np.minimum(edges[:-1] + k, edges[1:] - 1) - edges[0] for k in range(most))
            total = x.take(next(places), axis).astype(dtype, copy=False)
            for at in places:
                total += x.take(at, axis)
            x = total / most
    return x.astype(dtype, copy=False)
