"""Noise that grows with the signal, as photon noise does: variance = base + gain × level."""

from __future__ import annotations

import numpy as np

#: The levels are cut into this many bins of equal width, and as many again of equal count.
BINS = 8
MIN_BIN_PIXELS = 100
MAX_PIXELS = 1 << 17
#: Weights cost time and risk mistaking texture for noise, so the variance must grow this much, ...
MIN_GROWTH = 2.5
#: ... and follow a line to within this factor in every bin.
MAX_MISFIT = 1.45
#: Four differences along each axis leave next to nothing of a blurred image but its noise.
ORDER = 4


def relative_gain(patches: np.ndarray, level: float) -> float:
    """Return gain / (the variance at `level`), or 0 if the noise does not clearly grow."""
    patches = detail = local = patches[:: 1 + patches.size // MAX_PIXELS]
    for axis in range(1, patches.ndim):
        if patches.shape[axis] > 2 * ORDER:
            detail = np.diff(detail, ORDER, axis)
            for _ in range(ORDER):
                local = np.delete(local, 0, axis) - np.diff(local, 1, axis) / 2
    detail, local = detail.ravel(), local.ravel()
    low, high = np.quantile(local, (0.005, 0.999))
    edges = np.union1d(
        np.linspace(low, high, BINS + 1), np.quantile(local, np.arange(1, BINS) / BINS)
    )
    which = np.digitize(local, edges)
    bins = [
        members for i in range(1, len(edges)) if (members := which == i).sum() >= MIN_BIN_PIXELS
    ]
    levels = np.array([local[members].mean() for members in bins]) - level
    variances = np.array([np.median(abs(detail[members])) ** 2 for members in bins])
    if len(bins) < BINS / 2 or variances.min() <= 0:
        return 0.0
    slope, base = np.polyfit(levels / np.ptp(levels), variances, 1, w=1 / variances)
    fit = base + slope * levels / np.ptp(levels)
    if fit[0] <= 0 or fit[-1] < MIN_GROWTH * fit[0] or base <= 0:
        return 0.0
    misfit = np.quantile(abs(np.log(variances / fit)), 0.9)
    return float(slope / base / np.ptp(levels)) if misfit < np.log(MAX_MISFIT) else 0.0
