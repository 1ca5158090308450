"""The PSF from stars or beads. They are found piece by piece, and stacked on the host."""

from __future__ import annotations

import numpy as np

from ... import notices
from ...errors import InputValueError
from ...operators.field import Field
from ..view import Found, View
from . import cutouts, detection, listed, locus, shapes, stacking, wings
from .detection import Peak

#: One bead may be all that a stack has. Fewer stars than this cannot be told from defects.
MIN_POINTS = {2: 3, 3: 1}
#: The points that a field needs for each axis along which it varies.
MIN_POINTS_AN_AXIS = 6
#: Only so many of the brightest candidates are measured, at a millisecond each.
MAX_CANDIDATES = 800
#: A shape with a larger error than this does not tell a star from a galaxy.
MAX_SHAPE_ERROR = 0.25
REMEDY = "list the stars or beads in a file for --psf-points (in Python, psf_points or positions)"

Sides = tuple[int, ...] | None


def find(view: View, size: Sides, grid: Sides, positions: np.ndarray | None = None) -> Found:
    """Return the PSF, or the `Field` on `grid`, of the points at `positions` or of the stars."""
    ndim, varying = len(view.shape), sum(n > 1 for n in grid or ())
    least = max(MIN_POINTS[ndim] if positions is None else 1, MIN_POINTS_AN_AXIS * varying)
    peaks = detection.peaks_in(view, positions)
    if positions is None:
        chosen, doubt = _stars(view, peaks, grid)
    else:
        chosen, doubt = listed.peaks_at(positions, peaks), ""
    _check_count(len(chosen), least, varying > 0, positions is not None)
    points = cutouts.points_of(view, chosen, peaks, size)
    stack = stacking.stacked(points, view.shape, grid or (1,) * ndim)
    # A group that is in doubt anyway may lose some, for the warning says more than this error.
    count, least = len(stack.used), 1 if doubt and not varying else least
    _check_count(count, least, varying > 0, positions is not None)
    psfs = wings.cleaned(stack.psfs, stack.errors, trim=size is None)
    each = psfs.reshape(-1, *psfs.shape[ndim:])
    of = f"{count}" if positions is None else f"{count} of {len(positions)} listed"
    plural = "s" * ((count if positions is None else len(positions)) > 1)
    note = f"from {of} point{plural}, FWHM {_widths(each)} pixels"
    if doubt:
        notices.warn(
            f"the points that were stacked may not be stars or single beads: {doubt}. The PSF, "
            f"{note}, may be wrong; see them with --report, and {REMEDY}"
        )
    if grid is None:
        return Found(each[0], note, points=stack.used)
    return Found(Field(psfs), f"{note}, on {'×'.join(map(str, grid))} nodes", points=stack.used)


def _stars(view: View, peaks: list[Peak], grid: Sides) -> tuple[list[Peak], str]:
    """Return the peaks that are stars, and why that is in doubt."""
    found, measured = [], []
    for peak in detection.candidates(peaks, view.shape):
        if (shape := shapes.shape_of(view, peak)) and shape.error < MAX_SHAPE_ERROR:
            found.append(peak)
            measured.append(shape)
        if len(found) == MAX_CANDIDATES:
            break
    if not found:
        return [], ""
    places = np.array([p.place for p in found]) / np.maximum(np.subtract(view.shape, 1), 1)
    members, doubt = locus.stars_among(measured, places, MIN_POINTS[len(view.shape)], grid)
    return [found[i] for i in np.flatnonzero(members)], doubt


def _check_count(count: int, least: int, varies: bool, given: bool) -> None:
    if count >= least:
        return
    remedy = "fewer nodes (--psf-grid)" if varies and count >= 3 else "a PSF file or a model"
    kind = "of the listed ones can be used" if given else "are bright, alone, alike and unsaturated"
    raise InputValueError(
        f"too few stars or beads: {count} {kind}, and {least} are needed; pass {remedy}, or "
        + ("list more of them (--psf-points)" if given else REMEDY)
    )


def _widths(psfs: np.ndarray) -> str:
    """Return the range of the FWHM of `psfs`: in a volume, along each axis."""
    widths = np.array([detection.half_widths(psf, np.array(psf.shape) // 2) for psf in psfs])
    if psfs.ndim == 3:
        widths = np.sqrt(widths.prod(axis=1, keepdims=True))
    ranges = (" to ".join(dict.fromkeys((f"{w.min():.2f}", f"{w.max():.2f}"))) for w in widths.T)
    return " × ".join(ranges)
