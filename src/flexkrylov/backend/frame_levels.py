"""Weighting in an undecimated wavelet frame: Wᵀ diag(w) W v, with w computed on the way.

A level filters each axis with the rows of a small DCT, whose taps lie `spacing` apart; two taps
give the Haar frame. Every combination of rows is a band, and band 0, the local mean, is the next
level's input. The frame is tight (Wᵀ W = I) and periodic.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@functools.cache
def filter_bank(taps: int) -> np.ndarray:
    """Return the filters of one axis as rows, scaled so that the first is the mean."""
    rows = np.cos(np.pi * np.arange(taps)[:, None] * (np.arange(taps) + 0.5) / taps)
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True) / math.sqrt(taps))


@dataclass(frozen=True)
class Level:
    """One level of a frame."""

    #: The number of taps along each axis; 1 leaves the axis alone.
    taps: tuple[int, ...]
    spacing: int

    @property
    def bands(self) -> int:
        """The number of bands, the mean included."""
        return math.prod(self.taps)

    @property
    def banks(self) -> list[np.ndarray]:
        """The filters of each axis."""
        return [filter_bank(taps) for taps in self.taps]


def levels_for(shape: Sequence[int], taps: Sequence[int]) -> tuple[Level, ...]:
    """Return levels with these numbers of taps, each spaced to follow on from the one before."""
    spacings = np.cumprod([1, *taps]).tolist()
    return tuple(
        Level(tuple(count if n > 1 else 1 for n in shape), spacing)
        for count, spacing in zip(taps, spacings, strict=False)
    )


@dataclass(frozen=True, eq=False)
class Weighting:
    """How the weight of each detail follows from its energy e = Σ_s mix[s] |c_s / unit|².

    c_s is that detail in source s. Source 0 is the array that is weighted.
    """

    levels: tuple[Level, ...]
    #: For each level, a number p for each band; that of band 0 is not used.
    parameters: tuple[np.ndarray, ...]
    mix: tuple[float, ...]
    #: If set, w = e² / (e² + p⁴), with e averaged over 3 neighbours along each axis: details below
    #: the threshold p vanish. Otherwise w = p (√e + floor).
    shrink: bool
    floor: float = 0.0
    #: The weight of the last level's mean.
    coarse: float = 1.0

    @property
    def is_texture(self) -> bool:
        """Whether this shrinks one level of 4 × 4 taps, which has kernels of its own."""
        plain = self.coarse == self.mix[0] == 1 and len(self.mix) <= 2
        return self.shrink and plain and self.levels == (Level((4, 4), 1),)
