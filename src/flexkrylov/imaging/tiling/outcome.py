"""How a whole image went, from how its frames and tiles did."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ... import notices
from ..measurement import misfit
from ..measurement.survey import Survey
from ..restoration.convergence import TOO_ROUGH, Convergence, merged


@dataclass(frozen=True)
class Outcome:
    """How a job went."""

    noise: float
    convergence: Convergence
    tiles: int
    #: Where it ended up running; None is where the pixels are.
    device: str | None


def summary(surveys: Sequence[Survey], records: list[Convergence]) -> tuple[float, Convergence]:
    """Return the noise and the record of a whole image, and warn if the model did not fit it."""
    channels, record = [channel for found in surveys for channel in found.channels], merged(records)
    if advice := misfit.advice(channels, record.reason):
        notices.warn(advice)
    elif record.roughening > TOO_ROUGH:
        notices.warn(
            f"the image's quiet parts have come out {record.roughening:.1f} times as rough, which "
            "is more likely noise or ringing than detail; lower strength (--strength 0.5), leave "
            "out any noise that you gave, or check the PSF"
        )
    return math.hypot(*(c.noise.nominal for c in channels)) / math.sqrt(len(channels)), record
