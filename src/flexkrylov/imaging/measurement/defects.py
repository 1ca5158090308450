"""Hot and dead pixels and cosmic rays, which arise after the blur and are sharper than it allows.

A pixel's residual is what it differs from its neighbours by. Its doubt rises smoothly from 0 to 1
as that passes what the noise and a point under the PSF can explain.
"""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.compiler import stencils
from .survey import Channel

#: A defect stands out from its neighbours by this many σ, beyond what the PSF explains.
SIGMAS = 6
#: It is this many times as sharp as a point under the PSF, or as a corner.
MARGIN = 2.5
#: A PSF with this share of its light in one pixel cannot tell a star from a defect.
UNDERSAMPLED = 0.3
#: At most this share of the pixels, the least smooth ones, are looked at closely; or so many.
MAX_SHARE, MIN_LOOKS = 0.002, 4000
#: A thick track is peeled from the outside, in up to this many rounds.
ROUNDS = 3

#: How far a pixel's neighbourhood goes to each side.
REACH = 2
#: A pixel's neighbourhood in its plane, from the middle outwards; and the nearest ring of it.
OFFSETS = np.array(
    sorted(itertools.product(range(-REACH, REACH + 1), repeat=2), key=lambda o: max(map(abs, o)))
)
RING = slice(1, 9)


class Defects(NamedTuple):
    """The pixels that are in doubt, at the ascending flat indices `places`."""

    places: np.ndarray
    doubts: np.ndarray
    #: Their values, moved by their doubt toward the median of their neighbours.
    mended: np.ndarray


def find(image: Array, channel: Channel, relative: Array = None) -> Defects:
    """Return the defects of `image`, whose noise has the model's variance times `relative`."""
    found, noise = Defects(np.zeros(0, int), np.zeros(0), np.zeros(0)), channel.noise
    if image.ndim < 2 or min(image.shape[-2:]) <= SIGMAS:
        return found
    least = max(noise.nominal, noise.measured)
    places = _rough(image, SIGMAS * least)
    for _ in range(ROUNDS):
        if not len(places):
            break
        indices = _neighbourhoods(places, tuple(image.shape))
        windows = arrays.gather(image, indices).astype(float)
        if len(found.places):  # Those that are known no longer hide their neighbours.
            at = np.searchsorted(found.places, indices).clip(max=len(found.places) - 1)
            windows = np.where(found.places[at] == indices, found.mended[at], windows)
        residuals, spreads, middle = _sharpness(windows)
        pixels = windows[:, 0]
        spreads = np.maximum(spreads, noise.measured)  # Rounding may have made them 0.
        explained = SIGMAS * np.maximum(np.sqrt(noise.variance(middle)), least)
        explained *= 1 if relative is None else np.sqrt(arrays.gather(relative, places))
        ratios = (residuals / (explained + _limits(channel)[:, None] * spreads)).max(axis=0)
        doubts = np.clip(0.5 + 3 * (np.nan_to_num(ratios) - 1), 0, 1)
        # The rim of a clipped area is sharp for another reason.
        doubts *= (pixels < noise.white) | (windows[:, RING] < noise.white).all(axis=1)
        new = places, doubts, pixels + doubts * (middle - pixels)
        parts = [np.append(a, b[doubts > 0]) for a, b in zip(found, new, strict=True)]
        found = Defects(*(part[np.argsort(parts[0])] for part in parts))
        places = np.setdiff1d(indices[doubts > 0, RING], found.places)
    return found


def _sharpness(windows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return how far each pixel stands out, how much its neighbours differ, and their median.

    The first row of the first two is for a lone pixel, and the second for one in a thin track.
    """
    pixel, near, wide = windows[:, 0], np.sort(windows[:, RING]), np.sort(windows)
    alone = np.maximum(pixel - near[:, -1], near[:, 0] - pixel)
    in_track = abs(pixel - (near[:, 3] + near[:, 4]) / 2)
    quarter = len(OFFSETS) // 4
    spreads = [near[:, -1] - near[:, 0], wide[:, -2 - quarter] - wide[:, quarter]]
    return np.array([alone, in_track]), np.array(spreads), wide[:, len(OFFSETS) // 2]


def _limits(channel: Channel) -> np.ndarray:
    """Return the two ratios of `_sharpness` that the PSF cannot give."""
    if "sharpness" not in channel.kernel.memo:
        psf = channel.kernel.sharpest()
        psf = np.pad(psf, [(0, 0)] * (psf.ndim - 2) + [(2, 2)] * 2)
        places = np.flatnonzero(psf > 0.1 * psf.max())
        excesses, spreads, _ = _sharpness(psf.ravel()[_neighbourhoods(places, psf.shape)])
        ratios = (excesses / (spreads + 1e-9 * psf.max())).max(axis=1)
        # A PSF is the mean over a point's places in its pixel. Under a narrow one, a point in the
        # middle of a pixel is far sharper than that, up to having no neighbours at all.
        plane = psf.reshape(-1, *psf.shape[-2:]).sum(axis=0)
        sampling = max(1 - plane.max() / plane.sum() / UNDERSAMPLED, 1e-6)
        channel.kernel.memo["sharpness"] = MARGIN * np.maximum(ratios / sampling, 1)
    return np.asarray(channel.kernel.memo["sharpness"])


def _neighbourhoods(places: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return a row of flat indices for each of `places`; beyond an edge, mirrored ones."""
    plane, within = np.divmod(places, shape[-2] * shape[-1])
    y, x = (
        n - 1 - abs(n - 1 - abs(at[:, None] + np.arange(-REACH, REACH + 1)))
        for at, n in zip(np.divmod(within, shape[-1]), shape[-2:], strict=True)
    )
    rows = (plane[:, None] * shape[-2] + y) * shape[-1]
    return np.asarray(rows[:, OFFSETS[:, 0] + REACH] + x[:, OFFSETS[:, 1] + REACH])


def _rough(image: Array, least: float) -> np.ndarray:
    """Return the flat indices of the pixels that stand out most from those on both sides."""
    xp, most = arrays.namespace(image), max(MAX_SHARE * math.prod(image.shape), MIN_LOOKS)
    roughness = xp.reshape(stencils.run(_roughness, [image], [], stencils.rank(image.shape)), (-1,))
    while int(xp.count_nonzero(rough := roughness > least)) > most:
        least *= 2
    return arrays.to_host(xp.nonzero(rough)[0])


def _roughness(m: Any, inputs: list[Array], _: list[float], ndim: int) -> Array:
    """Look two steps away, as a defect may be two pixels wide; but a smooth ridge is none."""
    (x,), sizes, around = inputs, [], []
    for axis in (ndim - 2, ndim - 1):
        before, after = (abs(x - m.at(x, *stencils.along(axis, step))) for step in (-2, 2))
        sizes.append(m.minimum(before, after))
        around += [m.at(x, *stencils.along(axis, step)) for step in (-1, 1)]
    return m.minimum(m.maximum(*sizes), 1.5 * abs(x - 0.25 * sum(around[1:], around[0])))
