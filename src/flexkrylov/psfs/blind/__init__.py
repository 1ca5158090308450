"""The PSF of a photograph, from the photograph alone.

A free shape is found from the edges. It then competes with a Gaussian, a disk and a streak for the
best account of the spectrum.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from ... import notices
from ...backend import pool
from ..view import View
from . import shapes
from .free_shape import free_shape
from .regions import Regions, regions_of
from .shapes import Candidate
from .spectrum import Spectrum

#: The largest side that is looked for, in pixels and as a share of the image's.
LARGEST, LARGEST_SHARE = 101, 0.4
#: With a shorter side than this, or with the scene above the noise at fewer of the frequencies,
#: there is too little to go on.
MIN_SIDE, MIN_SIGNAL = 48, 0.05
#: The spectrum's window is the smaller of these, if that is this many times the free PSF's width.
WINDOW_WIDTHS, WINDOWS = 4, (128, 256)
#: A photograph that is blurred by less than this σ, its own softness included, is sharp.
SHARP = 1.1
#: A shape that claims more blur than the Gaussian must lower the misfit by this share and amount.
CLEAR_SHARE, CLEAR_AMOUNT = 0.22, 0.03
#: A disk of up to this radius for each σ of the Gaussian claims no more than that.
DISK_RADIUS = 1.7
#: A free shape can fit anything, so against a simple one its misfit counts this many times.
FREE_COST = 1.15
#: With more misfit than this, no PSF has explained the photograph.
MAX_MISFIT = 0.7
#: A search from a large size can go astray. With no clear result, one this much smaller follows.
SMALLER, MIN_SMALLER = 0.35, 13


def find(view: View, size: tuple[int, ...] | None) -> tuple[np.ndarray, str]:
    """Return the PSF, with sides of up to `size`, and in words what it is."""
    largest = size or tuple(min(LARGEST, int(LARGEST_SHARE * n)) for n in view.shape)
    regions = regions_of(view) if min(view.shape) >= MIN_SIDE else None
    with pool.recycling():
        best = None if regions is None else _best(regions, largest)
    if best is None or best.fit.misfit > MAX_MISFIT:
        notices.warn(
            "the image shows too little to find its blur from, so it is left as it is; "
            "pass a PSF file, or a model such as gaussian:2, disk:5 or motion:15,30",
        )
        return np.ones((1, 1)), "no blur: too little to go on"
    if math.hypot(best.fit.softness, math.sqrt(np.trace(shapes.spread(best.psf)) / 2)) < SHARP:
        return np.ones((1, 1)), "no blur: the photograph is sharp"
    return (shapes.gaussian(best.fit) if best.psf.size == 1 else best)[:2]


def _best(regions: Regions, largest: tuple[int, ...]) -> Candidate | None:
    """Return the best PSF; that is one pixel if the scene's own Gaussian explains the image."""
    reach, impulse = max(largest) / 2, np.ones((1, 1))
    spectra = functools.cache(functools.partial(Spectrum, regions))
    first = spectra(WINDOWS[0]).fit(impulse, reach / 2)
    if first.signal < MIN_SIGNAL:
        return None
    for sides in (largest, tuple(int(SMALLER * n) for n in largest)):
        free = free_shape(regions, sides, first.noise)
        spectrum = spectra(WINDOWS[WINDOW_WIDTHS * max(free.shape) > WINDOWS[0]])
        plain = Candidate(impulse, "", spectrum.fit(impulse, reach / 2))
        sigma = max(plain.fit.softness, math.sqrt(np.trace(shapes.spread(free)) / 2))
        disk = shapes.disk(spectrum, min(reach, 3 * sigma))
        rivals = [disk, shapes.streak(spectrum, free, reach), shapes.free(spectrum, free)]
        needed = plain.fit.misfit - max(CLEAR_SHARE * plain.fit.misfit, CLEAR_AMOUNT)
        if clear := [c for c in rivals if c.fit.misfit < min(needed, MAX_MISFIT)]:
            return min(clear, key=lambda c: c.fit.misfit * (FREE_COST if c.psf is free else 1))
        if SMALLER * max(sides) < MIN_SMALLER:
            break
    modest = len(disk.psf) // 2 <= DISK_RADIUS * plain.fit.softness and plain.fit.softness > SHARP
    return disk if modest and disk.fit.misfit < plain.fit.misfit else plain
