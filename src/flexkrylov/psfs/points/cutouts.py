"""The chosen points, cut out of the image and freed of their background and their neighbours."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.spatial

from ..view import View
from .detection import Peak, cut_out

#: A cut-out's side in widths, by the number of axes; and the most pixels in all cut-outs.
SIDES, MAX_VALUES, MAX_POINTS = {2: 11, 3: 18}, 6_000_000, 600
#: The ground under a star is fitted beyond this many widths, where wings fall as this power of r².
FAR, WINGS = 2.2, 2.5
#: A neighbour that measures more than this many widths is a knot in a nebula, which is ground.
MAX_WIDER = 2.0


class Points(NamedTuple):
    """Cut-outs around the brightest pixel of each point, less the ground; NaN where unknown."""

    cuts: np.ndarray
    places: np.ndarray
    #: The noise of the ground at each.
    noises: np.ndarray
    #: The typical full width at half the maximum, along each axis.
    width: np.ndarray


def points_of(
    view: View, chosen: Sequence[Peak], peaks: Sequence[Peak], size: tuple[int, ...] | None
) -> Points:
    """Return the first of the `chosen` peaks, as many as fit, with the other `peaks` masked."""
    ndim, width = len(view.shape), np.median([p.widths for p in chosen], axis=0).clip(1)
    sides = size or tuple(
        min(2 * math.ceil(SIDES[ndim] * w / 2) + 1, 2 * (n // 2) + 1)
        for w, n in zip(width, view.shape, strict=True)
    )
    chosen = chosen[: min(MAX_POINTS, max(MAX_VALUES // math.prod(sides), 8))]
    tree = scipy.spatial.KDTree([p.place / width for p in peaks])
    reach, cuts, noises = float(np.linalg.norm(sides / width)) / 2 + 2, [], []
    for p in chosen:
        cut = cut_out(view, p.place, sides) - p.ground
        for other in (peaks[i] for i in tree.query_ball_point(p.place / width, reach)):
            if other is not p and not other.is_spike:
                cut[_covered(other, p, sides, width)] = np.nan
        # In a volume, the light far from the point is the PSF's own cone.
        cut, noise = _levelled(cut, width, p.noise) if ndim == 2 else (cut, p.noise)
        cuts.append(cut)
        noises.append(noise)
    return Points(np.array(cuts), np.array([p.place for p in chosen]), np.array(noises), width)


def _levelled(cut: np.ndarray, width: np.ndarray, noise: float) -> tuple[np.ndarray, float]:
    """Return `cut` without the galaxy, nebula or crowd that it lies on, and that ground's noise."""
    y, x = (
        (i - n // 2) / w for i, n, w in zip(np.indices(cut.shape), cut.shape, width, strict=True)
    )
    squares = y * y + x * x
    # The last term takes the point's own wings, which are no ground.
    terms = np.stack([1 + 0 * x, y, x, y * y, x * x, x * y, (1 + squares) ** -WINGS], axis=-1)
    used = far = np.isfinite(cut) & (squares > FAR**2)
    if far.sum() < 10 * terms.shape[-1]:
        return cut, noise
    for _ in range(3):
        fit = np.linalg.lstsq(terms[used], cut[used])[0]
        misses = abs(cut - terms @ fit)
        noise = 1.4826 * float(np.median(misses[far])) or noise
        used = far & (misses <= 3 * noise)
    return cut - terms[..., :-1] @ fit[:-1], noise


def _covered(other: Peak, p: Peak, sides: tuple[int, ...], width: np.ndarray) -> np.ndarray:
    """Return where in the cut-out around `p` the light of `other` is the brighter and matters."""
    offsets = np.moveaxis(np.indices(sides), 0, -1) - np.array(sides) // 2
    its_width = np.nan_to_num(other.widths, posinf=0).clip(width, MAX_WIDER * width)
    own = np.linalg.norm(offsets / width, axis=-1)
    theirs = np.linalg.norm((offsets - other.place + p.place) / its_width, axis=-1)
    # Wings fall roughly as the fifth power of the distance.
    its_light, light = (
        peak.height / (1 + 1.3 * r * r) ** 2.5 for peak, r in ((other, theirs), (p, own))
    )
    return np.asarray((its_light > 0.3 * p.noise) & (its_light > 0.05 * light) & (own > 1))
