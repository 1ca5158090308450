"""The image in which a PSF is looked for. It may be larger than the memory. And what is found."""

from __future__ import annotations

import itertools
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..backend.arrays import Array

Box = tuple[slice, ...]


class View(NamedTuple):
    """One grey image or volume."""

    shape: tuple[int, ...]
    #: Returns a part of it in float32, on the device that should do the work, with NaN for holes.
    read: Callable[[Box], Array]
    #: Whether the values are known to be light itself. A photograph's are under a curve.
    linear: bool = False

    def pieces(self, side: int, most: int) -> Iterator[Box]:
        """Yield boxes of up to `side` that cover the image, or about `most` spread over it."""
        count = round(most ** (1 / max(sum(n > side for n in self.shape), 1)))
        axes = []
        for n in self.shape:
            edges = np.linspace(0, n, math.ceil(n / side) + 1).astype(int).tolist()
            parts = list(itertools.starmap(slice, itertools.pairwise(edges)))
            chosen = np.linspace(0, len(parts) - 1, min(len(parts), count)).round().astype(int)
            axes.append([parts[i] for i in chosen])
        return itertools.product(*axes)

    def pieces_around(self, side: int, positions: np.ndarray) -> Iterator[Box]:
        """Yield those of the boxes that cover the image that hold some of `positions`."""
        for box in self.pieces(side, sys.maxsize):
            first, stop = np.transpose([(part.start, part.stop) for part in box])
            if ((first - 1 <= positions) & (positions <= stop + 1)).all(axis=1).any():
                yield box


class Found(NamedTuple):
    """A PSF or a `Field`, and in words how it was found."""

    psf: Any
    origin: str
    #: As in `Kernel`.
    error: float = 0.0
    #: The positions of the stars or beads that were stacked, a row for each.
    points: np.ndarray | None = None
