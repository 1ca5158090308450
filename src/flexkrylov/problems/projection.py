"""Parallel-beam tomography of the Shepp-Logan phantom."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import checks
from ..errors import InputValueError
from .phantoms import shepp_logan
from .problem import Problem, solved_by

#: A ray through a grid corner leaves a segment of rounding size, which is no entry.
MIN_LENGTH = 1e-10


def tomography(
    n: int = 256, *, angles: Any = None, rays: int | None = None, width: float | None = None
) -> Problem:
    """Return the tomography problem on (n, n) unit pixels; entries are lengths of intersection.

    Row `angle * rays + q` is the line X cos θ + Y sin θ = s_q. A ray along a grid line belongs to
    the pixels right of it or above it.

    Parameters
    ----------
    n
        The side of the image.
    angles
        θ in degrees; 0, 2, ..., 178 by default.
    rays
        The number of rays at each angle; √2 n, rounded, by default.
    width
        The distance from the first ray to the last; √2 n by default.
    """
    import scipy.sparse

    image = shepp_logan(n)
    degrees = np.arange(0.0, 180, 2) if angles is None else np.atleast_1d(np.asarray(angles, float))
    if degrees.ndim != 1 or not degrees.size or not np.isfinite(degrees).all():
        raise InputValueError(f"angles is {angles!r}; pass a list of angles in degrees")
    rays = round(np.sqrt(2) * n) if rays is None else checks.whole_number("rays", rays, 1)
    width = np.sqrt(2) * n if width is None else checks.nonnegative_number("width", width)
    offsets = np.linspace(-width / 2, width / 2, rays)
    views = [scipy.sparse.csr_array(_view(n, angle, offsets), (rays, n * n)) for angle in degrees]
    A = scipy.sparse.vstack(views, format="csr")
    A.sum_duplicates()
    return solved_by(A, image)


def _view(n: int, degrees: float, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the CSR data, indices and row pointers of the rays at one angle."""
    from scipy.special import cosdg, sindg  # Exact at multiples of 90°.

    cos, sin = cosdg(degrees), sindg(degrees)
    lines = np.arange(n + 1) - n / 2
    x0, y0 = offsets[:, None] * cos, offsets[:, None] * sin
    # A ray is (x0 − t sin, y0 + t cos); these are the t at which it crosses the grid lines.
    crossings = [(lines - start) / speed for start, speed in ((x0, -sin), (y0, cos)) if speed]
    t = np.sort(np.concatenate(crossings, axis=1), axis=1)
    lengths, middle = np.diff(t, axis=1), (t[:, 1:] + t[:, :-1]) / 2
    column, height = np.floor(x0 - middle * sin + n / 2), np.floor(y0 + middle * cos + n / 2)
    inside = (np.minimum(column, height) >= 0) & (np.maximum(column, height) < n)
    keep = inside & (lengths > MIN_LENGTH)
    pixels = ((n - 1 - height[keep]) * n + column[keep]).astype(np.int32)
    return lengths[keep], pixels, np.append(0, np.cumsum(keep.sum(axis=1))).astype(np.int32)
