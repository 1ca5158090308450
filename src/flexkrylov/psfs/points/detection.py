"""Finding the points of light that may be plain images of the PSF, and cutting them out."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.spatial

from ...backend import arrays
from ..view import Box, View

#: The side of a piece, by the number of axes; and the most pieces that are looked at.
PIECE_SIDES, MAX_PIECES = {2: 1400, 3: 320}, 16
#: The ground is the median of blocks with this side.
GROUND_SIDE = 64
#: After a light smoothing, a point stands this many σ above the ground; and a useful one this many.
SEEN, USEFUL = 5.0, 14.0
#: A peak that is narrower than this many pixels along some axis arose in the sensor.
MIN_WIDTH = 1.25
#: A point is unsaturated below this share of the level at which others have flat tops.
BELOW_CEILING = 0.95
#: A point's width may differ by this factor from the commonest one.
WIDTH_RANGE = 1.6
#: A neighbour within this many widths spoils a point, if it has this share of its height.
ALONE, NEIGHBOUR_SHARE = 2.2, 0.1
#: A cut-out's side in widths, by the number of axes; and the most pixels in all cut-outs.
SIDES, MAX_VALUES, MAX_POINTS = {2: 11, 3: 18}, 6_000_000, 600
#: The ground under a star is fitted beyond this many widths, where wings fall as this power of r².
FAR, WINGS = 2.2, 2.5


class Points(NamedTuple):
    """Cut-outs around the brightest pixel of each point, less the ground; NaN where unknown."""

    cuts: np.ndarray
    places: np.ndarray
    #: The noise of the ground at each.
    noises: np.ndarray
    #: The typical full width at half the maximum, along each axis.
    width: np.ndarray


class _Peak(NamedTuple):
    place: np.ndarray
    widths: np.ndarray
    #: After smoothing; and that of the brightest pixel, before the ground is taken off.
    height: float
    top: float
    ground: float
    noise: float
    flat_top: bool


def points_in(view: View, size: tuple[int, ...] | None) -> Points:
    """Return the points that are bright, alone, unsaturated and of the usual width."""
    boxes = view.pieces(PIECE_SIDES[len(view.shape)], MAX_PIECES)
    peaks = [peak for box in boxes for peak in _peaks(view, box)]
    ndim, ceiling = len(view.shape), min((p.top for p in peaks if p.flat_top), default=math.inf)
    ceiling = ceiling if ceiling > 0.7 * max((p.top for p in peaks), default=0) else math.inf
    real = [p for p in peaks if p.widths.min() > MIN_WIDTH]
    useful = [
        p for p in real
        if p.height > USEFUL * p.noise / 3 and np.isfinite(p.widths).all()
        and p.top - p.ground < BELOW_CEILING * (ceiling - p.ground)
    ]  # fmt: skip
    if not useful:
        return Points(np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0))
    useful.sort(key=lambda p: -p.height)
    width = _commonest(
        np.log([p.widths for p in useful[:MAX_POINTS]]),
        [p.height / p.noise for p in useful[:MAX_POINTS]],
    )
    tree = scipy.spatial.KDTree([p.place / width for p in real])
    sides = size or tuple(
        min(2 * math.ceil(SIDES[ndim] * w / 2) + 1, 2 * (n // 2) + 1)
        for w, n in zip(width, view.shape, strict=True)
    )

    def suits(p: _Peak) -> bool:
        near = tree.query_ball_point(p.place / width, ALONE)
        return bool(
            abs(np.log(p.widths / width)).max() < math.log(WIDTH_RANGE)
            and sum(real[i].height > NEIGHBOUR_SHARE * p.height for i in near) == 1
            and (np.minimum(p.place, np.subtract(view.shape, 1) - p.place) >= width).all()
        )

    chosen = list(filter(suits, useful))[: min(MAX_POINTS, max(MAX_VALUES // math.prod(sides), 8))]
    reach, cuts, noises = float(np.linalg.norm(sides / width)) / 2 + 2, [], []
    for p in chosen:
        cut = _cut(view, p.place, sides) - p.ground
        for other in (real[i] for i in tree.query_ball_point(p.place / width, reach)):
            if other is not p:
                cut[_covered(other, p, sides, width)] = np.nan
        # In a volume, the light far from the point is the PSF's own cone.
        cut, noise = _levelled(cut, width, p.noise) if ndim == 2 else (cut, p.noise)
        cuts.append(cut)
        noises.append(noise)
    return Points(
        np.array(cuts),
        np.array([p.place for p in chosen]),
        np.array(noises),
        width,
    )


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


def _commonest(logs: np.ndarray, clarities: list[float]) -> np.ndarray:
    """Return the widths around which the most points lie; a clear one counts for more."""
    weights = np.minimum(clarities, 100.0)
    near = np.exp(-(((logs[:, None] - logs) / 0.12) ** 2).mean(axis=-1)) * weights
    return np.asarray(np.exp(np.average(logs, 0, near[near.sum(axis=1).argmax()])))


def _covered(other: _Peak, p: _Peak, sides: tuple[int, ...], width: np.ndarray) -> np.ndarray:
    """Return where in the cut-out around `p` the light of `other` is the brighter and matters."""
    offsets = np.moveaxis(np.indices(sides), 0, -1) - np.array(sides) // 2
    own, theirs = (
        np.linalg.norm((offsets - at) / width, axis=-1) for at in (0, other.place - p.place)
    )
    # Wings fall roughly as the fifth power of the distance.
    its_light, light = (
        peak.height / (1 + 1.3 * r * r) ** 2.5 for peak, r in ((other, theirs), (p, own))
    )
    return np.asarray((its_light > 0.3 * p.noise) & (its_light > 0.05 * light) & (own > 1))


def _cut(view: View, place: np.ndarray, sides: tuple[int, ...]) -> np.ndarray:
    first = place - np.array(sides) // 2
    low, high = first.clip(0), np.minimum(first + sides, view.shape)
    piece = arrays.to_host(view.read(tuple(map(slice, low.tolist(), high.tolist()))))
    return np.pad(piece, np.transpose([low - first, first + sides - high]), constant_values=np.nan)


def _peaks(view: View, box: Box) -> Iterator[_Peak]:
    image = np.array(arrays.to_host(view.read(box)))
    if not (known := np.isfinite(image)).any():
        return
    image[~known] = np.median(image[known])
    ground = _ground(image)
    light = image - ground
    smooth = scipy.ndimage.gaussian_filter(light, 1.0)
    # The darker half holds no stars.
    noise = max(_spread(light), 1e-4 * float(light.max()), 1e-30)
    tops = (smooth == scipy.ndimage.maximum_filter(smooth, 3)) & (
        smooth > SEEN * max(_spread(smooth), noise / 10)
    )
    places = np.argwhere(tops)[np.argsort(-smooth[tops])[: 10 * MAX_POINTS]]
    corner, clean = np.array([part.start for part in box]), light.copy()
    taken = np.zeros(image.shape, bool)
    for place in places:
        if taken[*place]:
            continue
        near = tuple(slice(max(i - 1, 0), i + 2) for i in place)
        top = float(image[near].max())
        # Noise breaks the top of a faint or wide point into specks, so that is measured smoothed.
        faint = light[*place] < 25 * noise and light[near].mean() > 0.6 * light[near].max()
        widths = half_widths(smooth if faint else clean, place)
        if faint:
            widths = np.sqrt(np.maximum(widths**2 - 5.5, 0))
        spans = np.nan_to_num(widths / 2, posinf=0).astype(int)
        taken[tuple(slice(max(i - s, 0), i + s + 1) for i, s in zip(place, spans, strict=True))] = (
            True
        )
        flat = bool(np.count_nonzero(image[near] == top) >= 3 and light[*place] > 100 * noise)
        yield _Peak(
            place + corner, widths, float(smooth[*place]), top, float(ground[*place]), noise, flat
        )


def _spread(x: np.ndarray) -> float:
    middle, low = np.quantile(x.ravel()[:: 1 + x.size // 200_000], (0.5, 0.1587))
    return float(middle - low)


def _ground(image: np.ndarray) -> np.ndarray:
    """Return the sky, or a volume's offset and haze, which do not change with its depth."""
    counts = [max(n // GROUND_SIDE, 1) for n in image.shape[-2:]]
    levels = np.array(
        [
            [_level(block) for block in np.array_split(rows, counts[1], -1)]
            for rows in np.array_split(image, counts[0], -2)
        ]
    )
    for axis, (n, count) in enumerate(zip(image.shape[-2:], counts, strict=True)):
        middles = (np.arange(count) + 0.5) * n / count
        hats = np.array([np.interp(np.arange(n), middles, row) for row in np.eye(count)])
        levels = levels @ hats if axis else hats.T @ levels
    return np.broadcast_to(levels.astype(image.dtype), image.shape)


def _level(block: np.ndarray) -> float:
    """Return the mean of what is no point: unlike a median, it is not rounded as the pixels are."""
    values = block.ravel()[:: 1 + block.size // 20_000]
    middle, low = np.quantile(values, (0.5, 0.1587))
    calm = abs(values - middle) <= 2.5 * (middle - low)
    return float(values[calm].mean()) if calm.any() else float(middle)


def half_widths(image: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Return the full width at half the maximum along each axis; infinite if it is cut off."""
    widths = np.zeros(image.ndim)
    for axis, at in enumerate(place):
        line = image[(*place[:axis], slice(None), *place[axis + 1 :])]
        half = line[max(at - 1, 0) : at + 2].max() / 2
        for side in (line[at : at + 200], line[at::-1][:200]):
            if not (side[1:] < half).any():
                widths[axis] = math.inf
            elif side[0] >= half:
                i = int((side < half).argmax())
                widths[axis] += i - (half - side[i]) / (side[i - 1] - side[i])
    return widths
