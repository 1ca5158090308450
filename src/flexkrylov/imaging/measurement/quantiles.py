"""Quantiles of weighted values."""

from __future__ import annotations

import numpy as np


def quantile(values: np.ndarray, share: float, weights: np.ndarray) -> float:
    """Return the mean of the values around a quantile, which moves smoothly with the weights."""
    order = np.argsort(values, axis=None)
    ranks = weights.ravel()[order].cumsum() / weights.sum()
    width = max(min(share, 1 - share) / 4, 1e-6)
    ends = np.minimum(np.maximum(ranks, share - width), share + width)
    parts = ends - np.concatenate([[share - width], ends[:-1]])
    return float(parts @ values.ravel()[order] / parts.sum())
