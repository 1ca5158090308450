"""Which shapes are those of stars or single beads: the stellar locus.

Stars are all alike, and whatever else came through the optics is wider. So they are the narrowest
group of like shapes, however few they are. Differences of shape are shares of the width.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.spatial

from .shapes import Shape
from .variation import best_basis

#: Apart from noise, the stars of one place differ by about this much; and with all that spoils
#: a real measurement, by at most this. A group that may scatter more climbs into the galaxies.
LIKE, MAX_SCATTER = 0.03, 0.04
#: A point belongs to a group within this many σ, and never beyond this difference.
SIGMAS, MAX_DIFFERENCE = 2.5, 0.3
#: A point with less than half the company of another within this difference is in that one's tail.
TAIL = 0.15
#: A PSF that is said to vary may change by this much from one side of the image to the other.
DRIFT = 0.6
#: A group that scatters by more than this beyond its noise is of things with sizes of their own.
LOOSE = 0.025
#: A convincing group holds this share of the points whose narrow side is about as wide as its own.
MIN_PURITY = 0.6
#: Charge spreads in a sensor, so cosmic rays can be smooth and alike, up to this FWHM in pixels.
SENSOR_WIDTH = 2.3
#: Stars are at least this many times as wide as such rays; less is one PSF that varies.
APART = 1.35
#: Beside a group, up to this share of its number are strays, which prove nothing.
STRAYS = 0.1
#: A group is refitted so many times; in all but the last few, it may drift.
ROUNDS, STEADY_ROUNDS = 12, 4


class Locus(NamedTuple):
    """Which points are stars; and in words why that is in doubt, if it is."""

    members: np.ndarray
    doubt: str = ""


class _Sample(NamedTuple):
    #: A row for each point. The distance between two is their difference.
    shapes: np.ndarray
    errors: np.ndarray
    #: As shares of the image's sides.
    places: np.ndarray
    #: As in `Shape`.
    minors: np.ndarray


class _Group(NamedTuple):
    members: np.ndarray
    #: Beyond what noise and a smooth variation explain.
    scatter: float
    #: As for `MIN_PURITY`.
    purity: float
    #: Which points are clearly narrower than the group is at their place.
    narrower: np.ndarray

    @property
    def size(self) -> int:
        return int(self.members.sum())

    @property
    def is_clean(self) -> bool:
        return self.scatter <= LOOSE and self.purity >= MIN_PURITY


def stars_among(
    shapes: Sequence[Shape], places: np.ndarray, least: int, grid: tuple[int, ...] | None
) -> Locus:
    """Return the narrowest group of `least` or more `shapes`, at `places` between 0 and 1."""
    logs, errors, minors = map(np.array, zip(*shapes, strict=True))
    sample = _Sample(logs.reshape(len(logs), -1) / math.sqrt(logs.shape[1]), errors, places, minors)
    differences = scipy.spatial.distance.cdist(sample.shapes, sample.shapes)
    variances = LIKE**2 + errors**2
    likeness = np.exp(-(differences**2) / (2 * (variances + variances[:, None])))
    # A noisy shape is like many others, and so says less.
    company = likeness @ np.minimum(2 * LIKE**2 / variances, 1) ** 0.5
    heads = (company > least - 1) & (2 * company > ((differences < TAIL) * company).max(axis=1))
    widest = np.trace(logs, axis1=1, axis2=2) / logs.shape[1] + SIGMAS * errors

    def narrowest(among: np.ndarray) -> _Group:
        seed = np.flatnonzero(among)[widest[among].argmin()]
        # Up the slope, to the middle of its group.
        while company[better := (company * (likeness[seed] > 0.5)).argmax()] > company[seed]:
            seed = better
        return _grown(sample, differences[seed], least, grid)

    if not heads.any():
        return Locus(narrowest(~heads).members, "they are not alike, as stars are")
    group, sharp = narrowest(heads), minors < SENSOR_WIDTH
    if np.median(sharp[group.members]) and (wider := heads & ~sharp & ~group.members).any():
        other = narrowest(wider)
        apart = np.median(minors[other.members]) > APART * np.median(minors[group.members])
        if apart and other.is_clean and other.size >= max(STRAYS * group.size, 2):
            # Cosmic rays betray themselves by their tracks, which are as narrow and unlike them.
            rival = f"{group.size} narrower ones were taken for cosmic rays" * group.is_clean
            return Locus(other.members, rival or _doubt(sample, other))
    return Locus(group.members, _doubt(sample, group))


def _grown(
    sample: _Sample, differences: np.ndarray, least: int, grid: tuple[int, ...] | None
) -> _Group:
    """Return the group around a point, followed across the image as the PSF varies."""
    shapes, errors, places, _ = sample
    ndim, spread = places.shape[1], np.hypot(LIKE, errors)
    varying = np.array(grid or [1] * ndim) > 1
    for left in reversed(range(ROUNDS)):
        members = differences <= np.minimum(SIGMAS * spread, MAX_DIFFERENCE)
        members[np.argsort(differences / spread)[:least]] = True
        weights = 1 / (LIKE**2 + errors[members] ** 2)
        terms = best_basis(places[members], shapes[members], weights, grid or (3,) * ndim)(places)
        root = np.sqrt(weights)[:, None]
        model = terms @ np.linalg.pinv(terms[members] * root, 1e-3) @ (shapes[members] * root)
        differences = np.linalg.norm(shapes - model, axis=1)
        freedom = max(1 - terms.shape[1] / members.sum(), 0.5)
        beyond = differences[members] ** 2 / freedom - errors[members] ** 2
        shares = weights**2 / (weights @ weights)
        # The errors are themselves estimates, so only an excess that they cannot make counts.
        chance = SIGMAS * np.linalg.norm(shares * errors[members] ** 2)
        scatter = math.sqrt(max(shares @ beyond - chance, 0))
        spread = np.hypot(np.clip(scatter, LIKE, MAX_SCATTER), errors)
        if left >= STEADY_ROUNDS:
            gaps = scipy.spatial.KDTree(places[members] * varying).query(places * varying)[0]
            spread = np.hypot(spread, DRIFT * gaps / SIGMAS)
    ours, theirs = (
        np.linalg.eigvalsh(x.reshape(-1, ndim, ndim)) * math.sqrt(ndim) for x in (model, shapes)
    )
    peers = members | (abs(theirs - ours)[:, 0] < TAIL)
    narrower = (theirs - ours).mean(axis=1) < -np.hypot(TAIL, SIGMAS * errors)
    return _Group(members, scatter, float(members[peers].mean()), narrower)


def _doubt(sample: _Sample, group: _Group) -> str:
    if group.scatter > LOOSE:
        return (
            f"their widths differ by {group.scatter:.0%}, as those of galaxies, clumps or "
            "overexposed stars do"
        )
    others = int((group.narrower & (sample.minors > SENSOR_WIDTH)).sum())
    if others > STRAYS * group.size:
        return f"{others} other{'s are' if others > 1 else ' is'} narrower"
    if group.size == 1 < len(group.members):
        return "no other is like the narrowest"
    return ""
