"""Quantiles of weighted values, and confidence from a profile of misfits."""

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


def confidence_beyond(misfits: np.ndarray) -> np.ndarray:
    """Return how sure it is that a number lies beyond each of some ascending values.

    That is 1 less the likelihood ratio of the best fit up to there, from the `misfits` −log L.
    """
    return np.asarray(1 - np.exp(misfits.min() - np.minimum.accumulate(misfits)))
