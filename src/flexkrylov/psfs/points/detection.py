"""Finding the peaks of an image, and those of them that may be plain images of the PSF."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.spatial

from ...backend import arrays
from ..view import Box, View

#: The side of a piece, by the number of axes; the most pieces, and the most peaks in one.
PIECE_SIDES, MAX_PIECES, MAX_PEAKS = {2: 1400, 3: 320}, 16, 6000
#: The ground is the median of blocks with this side.
GROUND_SIDE = 64
#: After a light smoothing, a point stands this many σ above the ground; and a useful one this many.
SEEN, USEFUL = 5.0, 14.0
#: A peak that is narrower than this many pixels along some axis arose in the sensor.
MIN_WIDTH = 1.25
#: A point is unsaturated below this share of the level at which others have flat tops.
BELOW_CEILING = 0.95
#: A neighbour within this many widths spoils a point, if it has this share of its height.
ALONE, NEIGHBOUR_SHARE = 2.2, 0.1
#: Within this many widths of a point, a peak below that share may be one of its rings or lobes.
RINGS = 4.0


class Peak(NamedTuple):
    """A local maximum."""

    place: np.ndarray
    #: The full width at half the maximum along each axis; infinite if it is cut off.
    widths: np.ndarray
    #: After smoothing; and that of the brightest pixel, before the ground is taken off.
    height: float
    top: float
    ground: float
    noise: float
    flat_top: bool

    @property
    def is_spike(self) -> bool:
        """Whether it is too narrow to have come through the optics."""
        return bool(self.widths.min() <= MIN_WIDTH)


def peaks_in(view: View, around: np.ndarray | None = None) -> list[Peak]:
    """Return the peaks, the highest first: all over the image, or `around` some positions."""
    side = PIECE_SIDES[len(view.shape)]
    boxes = view.pieces(side, MAX_PIECES) if around is None else view.pieces_around(side, around)
    return sorted((peak for box in boxes for peak in _peaks(view, box)), key=lambda p: -p.height)


def unsaturated(peaks: Sequence[Peak]) -> list[Peak]:
    """Return the peaks that stay below the level at which others have flat tops."""
    ceiling = min((p.top for p in peaks if p.flat_top and not p.is_spike), default=math.inf)
    if ceiling <= 0.7 * max((p.top for p in peaks if not p.is_spike), default=0):
        return list(peaks)
    return [p for p in peaks if p.top - p.ground < BELOW_CEILING * (ceiling - p.ground)]


def candidates(peaks: Sequence[Peak], shape: tuple[int, ...]) -> Iterator[Peak]:
    """Yield the peaks that are bright, whole, alone and unsaturated."""
    real = [p for p in peaks if not p.is_spike]
    if not real:
        return
    places, heights = np.array([p.place for p in real]), np.array([p.height for p in real])
    widths, tree = np.array([p.widths for p in real]), scipy.spatial.KDTree(places)
    # A peak with a side that never falls to half is no point, and has no rings.
    widths[~np.isfinite(widths).all(axis=1)] = MIN_WIDTH
    for p in unsaturated(real):
        margins = np.minimum(p.place, np.subtract(shape, 1) - p.place)
        if p.height <= USEFUL * p.noise / 3 or (margins < p.widths).any():
            continue
        near = tree.query_ball_point(p.place, 2 * RINGS * p.widths.max())
        offsets, ratios = places[near] - p.place, heights[near] / p.height
        close = np.linalg.norm(offsets / p.widths, axis=1) <= ALONE
        in_rings = np.linalg.norm(offsets / widths[near], axis=1) <= RINGS
        alone = np.count_nonzero(close & (ratios > NEIGHBOUR_SHARE)) == 1
        if alone and not (in_rings & (ratios > 1 / NEIGHBOUR_SHARE)).any():
            yield p


def cut_out(view: View, place: np.ndarray, sides: tuple[int, ...]) -> np.ndarray:
    """Return the pixels around `place`, on the host; NaN beyond the image."""
    first = place - np.array(sides) // 2
    low, high = first.clip(0), np.minimum(first + sides, view.shape)
    piece = arrays.to_host(view.read(tuple(map(slice, low.tolist(), high.tolist()))))
    return np.pad(piece, np.transpose([low - first, first + sides - high]), constant_values=np.nan)


def _peaks(view: View, box: Box) -> Iterator[Peak]:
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
    places = np.argwhere(tops)[np.argsort(-smooth[tops])[:MAX_PEAKS]]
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
        yield Peak(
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
