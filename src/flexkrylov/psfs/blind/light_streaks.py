"""The marks that small lamps leave, each of which is an image of the PSF.

After Hu, Cho, Wang and Yang, "Deblurring low-light images with light streaks", CVPR 2014.
"""

from __future__ import annotations

import numpy as np
import scipy.ndimage

from ...backend import arrays
from .free_shape import framed
from .regions import Regions

#: The exponent that turns a photograph's values into light.
GAMMA = 2.2
#: A mark's stroke is thinner than this many pixels.
STROKE = 9
#: A mark is what stands above one of these shares of white, and is connected.
LEVELS = (0.03, 0.07, 0.15, 0.3)
#: It is at least this many pixels long. The most marks to return.
SHORTEST, MOST = 6, 60


def light_streaks(regions: Regions, largest: tuple[int, ...], *, linear: bool) -> list[np.ndarray]:
    """Return the marks that stand out most from their surroundings, as PSFs."""
    found = []
    for pixels in arrays.to_host(regions.pixels):
        light = pixels.clip(0) ** (1 if linear else GAMMA)
        thin = scipy.ndimage.white_tophat(light, STROKE)
        for level in LEVELS:
            labels = scipy.ndimage.label(thin > level, np.ones((3, 3)))[0]
            for n, box in enumerate(scipy.ndimage.find_objects(labels), 1):
                sides = [part.stop - part.start for part in box]
                if max(sides) >= SHORTEST and np.less(sides, largest).all():
                    around = tuple(slice(max(p.start - 3, 0), p.stop + 3) for p in box)
                    found.append(_mark(thin[around], labels[around] == n))
    found.sort(key=lambda mark: -mark[0])
    return [framed(psf, [n // 2 for n in largest]) for _, psf in found[:MOST] if psf.any()]


def _mark(thin: np.ndarray, inside: np.ndarray) -> tuple[float, np.ndarray]:
    """Return how far the mark `inside` stands out, and its light."""
    inside = scipy.ndimage.maximum_filter(inside, 3)
    ground = float(thin[~inside].mean()) if not inside.all() else 0.0
    psf = np.maximum(thin - ground, 0).astype(float) * inside
    return float(psf.sum() / np.sqrt(inside.sum()) / (ground + 0.01)), psf
