"""How a whole image went, from how its frames and tiles did."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ... import notices
from ...solvers.result import StopReason
from ..measurement import psf_error
from ..measurement.survey import Channel, Survey
from ..options import Options
from ..restoration import check
from ..restoration.convergence import Convergence, merged

#: A map of errors that is this many times the noise is likely to have other units.
OVERSTATED = 10


@dataclass(frozen=True)
class Outcome:
    """How a job went."""

    noise: float
    convergence: Convergence
    tiles: int
    #: Where it ended up running; None is where the pixels are.
    device: str | None


def summary(
    surveys: Sequence[Survey], records: list[Convergence], options: Options
) -> tuple[float, Convergence]:
    """Return the noise and the record of a whole image, and warn if the model did not fit it."""
    channels, record = [channel for found in surveys for channel in found.channels], merged(records)
    noise = max((c.noise for c in channels), key=lambda noise: noise.measured - noise.nominal)
    if advice := psf_error.advice(channels):
        notices.warn(advice)
    elif record.reason is StopReason.STALLED and noise.is_understated:
        notices.warn(
            f"the residual stalled above the noise that was given, {noise.nominal:.3g}: the "
            f"image's own is about {noise.measured:.3g}; raise noise (--noise), or leave it out"
        )
    elif options.noise_is_mapped and (ratio := _overstated(channels)) > OVERSTATED:
        notices.warn(
            f"the map of errors is {ratio:.3g} times the image's own noise, so the result is very "
            "smooth; check the map's units, or pass a number as noise (--noise)"
        )
    elif warning := check.verdict(record.blocks).warning(options):
        notices.warn(warning)
    if warning := check.light_warning(record.light, min(c.share_seen for c in channels)):
        notices.warn(warning)
    return math.hypot(*(c.noise.nominal for c in channels)) / math.sqrt(len(channels)), record


def _overstated(channels: Sequence[Channel]) -> float:
    """Return the largest noise that was given over the measured one, where it costs contrast."""
    costly = (c.noise for c in channels if c.noise.nominal > c.contrast / OVERSTATED)
    return max((noise.nominal / noise.measured for noise in costly), default=0)
