"""The peaks that a list of positions means."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ... import notices
from ...errors import InputValueError
from .detection import Peak, unsaturated

#: A position may miss its peak by the peak's width, or by this many pixels: enough for a click,
#: and for a program that counts from 1.
NEAR = 3.5
ORDER = (
    "positions are in pixels, in the array's order (row, column) unless a header names x and y, "
    "and the rows of a FITS image count from the bottom"
)


def peaks_at(positions: np.ndarray, peaks: Sequence[Peak]) -> list[Peak]:
    """Return the peak at each of `positions`, and warn of those that have none to stack."""
    whole = [p for p in peaks if np.isfinite(p.widths).all()]
    places, widths = (
        np.reshape(x, (-1, positions.shape[1]))
        for x in ([p.place for p in whole], [p.widths for p in whole])
    )
    spikes, usable = np.array([p.is_spike for p in whole]), set(map(id, unsaturated(peaks)))
    found, empty, saturated = set(), [], []
    for number, position in enumerate(positions, 1):
        distances = np.linalg.norm((places - position) / widths.clip(NEAR), axis=1)
        if not (distances <= 1).any():
            empty.append(number)
            continue
        # A hot pixel beside a star is not what was meant.
        nearest = int(np.where(distances <= 1, distances + spikes, np.inf).argmin())
        if id(whole[nearest]) in usable:
            found.add(nearest)
        else:
            saturated.append(number)
    problems = " and ".join(
        f"{what} at {_numbered(numbers)}"
        for what, numbers in (("no star or bead", empty), ("a saturated one", saturated))
        if numbers
    )
    message = f"of the {len(positions)} listed for --psf-points, there is {problems}"
    remedy = f"check the list: {ORDER}" if empty else "list fainter ones"
    # Where most positions miss, the rest have hit something by chance.
    if not found or len(empty) > 2 * len(found):
        raise InputValueError(f"{message}; {remedy}")
    if problems:
        notices.warn(f"{message}, so only the others are stacked; {remedy}")
    return [whole[i] for i in sorted(found)]


def _numbered(numbers: list[int]) -> str:
    more = f" and {len(numbers) - 5} more" * (len(numbers) > 5)
    return f"position{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:5]))}{more}"
