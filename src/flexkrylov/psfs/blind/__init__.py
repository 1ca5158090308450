"""The PSF of a photograph, from the photograph alone: found, not needed, or not found."""

from __future__ import annotations

import numpy as np

from ... import notices
from ...backend import pool
from ..view import Found, View
from .regions import isotropy, regions_of, steepness
from .search import PASSES, STEEP, SURE, SURELY_SHARP, Search
from .spectrum import IMPULSE

#: The largest side that is looked for, in pixels and as a share of the image's.
LARGEST, LARGEST_SHARE = 101, 0.4
#: With a shorter side than this, or with the scene above the noise at fewer of the frequencies,
#: there is too little to go on.
MIN_SIDE, MIN_SIGNAL = 48, 0.05
#: Edges that all run one way, to within this share of their power, show the blur only across them.
ONE_WAY = 0.004
#: The misfit to allow for, by the agreement.
AGREEMENTS, ERRORS = (PASSES, SURE, 0.85), (0.1, 0.055, 0.022)
#: A camera also turns, so its blur varies over a wide frame: the factor of that misfit, by the
#: side.
SIDES, FACTORS = (256, 800), (0.3, 1.8)

REMEDY = (
    "pass a crop of the part that matters, psf_size (--psf-size) if the blur is wider than "
    f"{LARGEST} pixels, or a model such as gaussian:2, disk:5 or motion:15,30"
)


def find(view: View, size: tuple[int, ...] | None) -> Found:
    """Return the PSF, with sides of up to `size`; one pixel if none is found, or none is needed."""
    largest = size or tuple(min(LARGEST, int(LARGEST_SHARE * n)) for n in view.shape)
    regions = regions_of(view) if min(view.shape) >= MIN_SIDE else None
    with pool.recycling():
        search = regions and Search(regions, largest)
        if not search or search.plain.signal < MIN_SIGNAL or isotropy(search.regions) < ONE_WAY:
            notices.warn(
                "the image shows too little to find its blur from, so it is left as it is; "
                "pass edge for a straight edge, a PSF file, or a model such as gaussian:2",
            )
            return Found(IMPULSE.copy(), "no blur: too little to go on")
        steep = steepness(search.regions)
        best = (
            None
            if steep > SURELY_SHARP
            else search.best(linear=view.linear) or search.smooth(steep)
        )
    if best is None and steep > STEEP:
        return Found(IMPULSE.copy(), "no blur: the photograph is sharp")
    if best is None:
        notices.warn(
            "the photograph is blurred, but its PSF was not found, so it is left as it is; "
            f"{REMEDY}"
        )
        return Found(IMPULSE.copy(), "not found, though the photograph is blurred")
    error = best.error or float(np.interp(best.agreement, AGREEMENTS, ERRORS))
    if best.agreement >= SURE and not best.error:
        error *= float(np.interp(max(view.shape), SIDES, FACTORS))
    else:
        notices.warn(
            "the PSF that was found is doubtful, so the result is a mild one; look at it, and if "
            "it "
            f"has ghosts, {REMEDY}"
        )
    return Found(best.psf, best.name, error)
