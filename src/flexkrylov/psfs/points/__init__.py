"""The PSF from stars or beads. They are found piece by piece, and stacked on the host."""

from __future__ import annotations

import numpy as np

from ...errors import InputValueError
from ...operators.field import Field
from ..view import Found, View
from . import detection, stacking, wings

#: One bead may be all that a stack has. Fewer stars than this cannot be told from defects.
MIN_POINTS = {2: 3, 3: 1}
#: The points that a field needs for each axis along which it varies.
MIN_POINTS_AN_AXIS = 6


def find(view: View, size: tuple[int, ...] | None, grid: tuple[int, ...] | None) -> Found:
    """Return the PSF, or the `Field` on `grid`, and in words how it was found."""
    varying = [axis for axis, n in enumerate(grid or ()) if n > 1]
    least = max(MIN_POINTS[len(view.shape)], MIN_POINTS_AN_AXIS * len(varying))
    points = detection.points_in(view, size)
    stack = None
    if len(points.places) >= least:
        stack = stacking.stacked(points, view.shape, grid or (1,) * len(view.shape))
    if stack is None or stack.used < least:
        count = len(points.places) if stack is None else stack.used
        remedy = "fewer nodes (--psf-grid)" if varying and count >= 3 else "a PSF file or a model"
        raise InputValueError(
            f"too few stars or beads: {count} are bright, alone and unsaturated, and {least} are "
            f"needed; pass {remedy}, or an image with more of them"
        )
    psfs = wings.cleaned(stack.psfs, stack.errors, trim=size is None)
    listed = psfs.reshape(-1, *psfs.shape[len(view.shape) :])
    widths = np.array([detection.half_widths(psf, np.array(psf.shape) // 2) for psf in listed])
    if len(view.shape) == 2:
        widths = np.sqrt(widths.prod(axis=1, keepdims=True))
    ranges = (" to ".join(dict.fromkeys((f"{w.min():.2f}", f"{w.max():.2f}"))) for w in widths.T)
    note = f"from {stack.used} point{'s' * (stack.used > 1)}, FWHM {' × '.join(ranges)} pixels"
    if grid is None:
        return Found(listed[0], note)
    return Found(Field(psfs), f"{note}, on {'×'.join(map(str, grid))} nodes")
