"""What kind of picture some patches show. They are stacked along the first axis."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

#: Channels whose edges correlate this well are colours of one picture.
MIN_CORRELATION = 0.6
#: Detail is the difference between Gaussian blurs of these widths, in pixels. Its skew is above
#: 0.9 in star fields and galaxies, and below 0.65 in photographs and stained cells.
DETAIL_WIDTHS = (0.8, 4.0)
MIN_SKEW = 0.8
#: Rounding alone leaves a quarter of a smooth photograph's second differences exactly 0.
MIN_EXACT_SHARE = 0.5


def is_drawn(patches: np.ndarray) -> bool:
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


def is_points(patches: np.ndarray) -> bool:
    """Say whether nearly all the detail is bright: its skew is 1 if all is, and −1 if none is."""
    fine, coarse = (_smoothed(patches, width) for width in DETAIL_WIDTHS)
    inside = (slice(n // 8, n - n // 8) for n in patches.shape[1:])
    detail = (fine - coarse)[:, *inside]
    return bool(np.sum(detail**3) > MIN_SKEW * np.sum(abs(detail) ** 3))


def _smoothed(patches: np.ndarray, width: float) -> np.ndarray:
    """Apply a Gaussian as a small matrix on each axis, which spares the import of a filter."""
    for axis, n in enumerate(patches.shape[1:], 1):
        matrix = np.exp(-((np.subtract.outer(range(n), range(n)) / width) ** 2) / 2)
        patches = np.moveaxis(np.moveaxis(patches, axis, -1) @ (matrix / matrix.sum(0)), -1, axis)
    return patches


def share_edges(patches: Sequence[np.ndarray]) -> bool:
    """Say whether the patches of three channels are colours of one picture."""
    stack = np.array(patches)
    stack = stack[:, np.isfinite(stack).reshape(3, stack.shape[1], -1).all(axis=(0, 2))]
    edges = (stack - stack.mean(axis=tuple(range(2, stack.ndim)), keepdims=True)).reshape(3, -1)
    if not edges.any(axis=1).all():
        return False
    return bool(np.corrcoef(edges / abs(edges).max(axis=1, keepdims=True)).min() > MIN_CORRELATION)
