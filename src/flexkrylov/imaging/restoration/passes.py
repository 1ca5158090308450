"""The default restoration: short passes of FaFLSQR, each starting from the one before.

A Krylov solve never takes back the noise that it has let in, so a pass ends with a shrinkage in
a wavelet frame, and the next one restores what that removed wrongly. `spectral` holds the solves.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from ...backend.arrays import Array
from ...solvers.result import StopReason
from ..options import Options
from .history import Progress, Tally, merged, stall_reason
from .observation import Observation
from .schedules import Pass, Schedule, schedule_for
from .shrinkage import Shrinkage
from .spectral_fit import SpectralFit

#: The residual has reached the noise when it is within this factor of it.
NOISE_MARGIN = 1.05
#: It has stalled when a pass leaves more than this share of it.
STALL = 0.97


def restore(
    observations: Sequence[Observation], options: Options, progress: Progress
) -> tuple[list[Array], Tally]:
    """Restore one channel, or three colours together; return the scenes and how it went."""
    noise = sum(o.channel.sigma / o.channel.contrast for o in observations) / len(observations)
    schedule = schedule_for(options.quality, noise)
    fits = [SpectralFit(observation, schedule, options.method) for observation in observations]
    shrink = Shrinkage(observations, schedule)

    tally = Tally()
    # With no margins to enforce, the first estimate need not leave the spectral domain.
    margins = options.boundary in ("zero", "reflective") or options.max_iterations == 0
    scenes: list[Array] = [fit.first_estimate() if margins else None for fit in fits]
    for done, this in enumerate(_passes(schedule, tally, options.max_iterations)):
        progress(min(done / len(schedule.passes), 1.0))
        tallies = []
        for i, fit in enumerate(fits):
            scenes[i], steps = fit.improve(scenes[i], this)
            tallies.append(steps)
        tally.residuals += merged(tallies).residuals
        scenes = [o.constrained(x) for o, x in zip(observations, shrink(scenes, this), strict=True)]
    return scenes, tally


def _passes(schedule: Schedule, tally: Tally, max_iterations: int | None) -> Iterator[Pass]:
    """Yield passes for as long as the residuals in `tally` call for them, and set its reason."""
    planned, before = schedule.passes, math.inf
    extra = (planned[-1]._replace(momentum=0.0),) * schedule.extra_passes
    for done, this in enumerate(planned + extra, 1):
        if max_iterations is not None and (left := max_iterations - len(tally.residuals)) < len(
            this.dampings
        ):
            tally.reason = StopReason.MAX_ITERATIONS
            if left:
                yield this._replace(dampings=this.dampings[:left])
            return
        yield this
        now = tally.residuals[-1] if tally.residuals else 0.0
        if done >= len(planned):
            if now <= NOISE_MARGIN:
                return
            if now > STALL * before:
                break
        before = now
    tally.reason = stall_reason(now)
