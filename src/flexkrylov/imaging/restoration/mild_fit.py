"""The fallback for an image that the model cannot explain.

A fit puts most of a wrong PSF's error into the image, as ringing, and little of it into the
residual. So where the evidence says that the PSF is wrong, the fit is given up for a mild one.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.convolution import apply_transfer
from ...solvers.result import StopReason
from ..options import Options
from . import passes
from .history import UNEXPLAINED, Tally
from .observation import Observation

#: A misfit is widespread if more than this share of the pixels miss by more than so many σ. A
#: local one, such as a hot pixel's, is no reason to give up the rest of the image.
WIDESPREAD, OUTLIER_SIGMAS = 0.03, 3.0
#: A result rings if more than this share of it lies above the image's brightest pixel, by
#: more than this share of the image's range.
RINGING, HEADROOM = 0.005, 0.3
#: The mild fit amplifies no frequency more than 1.6 times with this damping, which it has from
#: this residual up; at the least residual that counts as a stall, it amplifies up to 3.3 times.
MAX_DAMPING, WORST_RESIDUAL = 0.25, 2.4


def review(
    observations: Sequence[Observation], scenes: list[Array], tally: Tally, options: Options
) -> list[Array]:
    """Return the `scenes` that the passes gave, or what must replace them; update their `tally`."""
    if any(map(_rings, observations, scenes)):
        tally.reason = StopReason.STALLED
        return [_mild(o, MAX_DAMPING) for o in observations]
    if tally.reason is not StopReason.STALLED or not any(map(_misfits, observations, scenes)):
        return scenes
    residual = tally.residuals[-1]
    if not all(_noise_explains(o, residual) for o in observations):
        share = min((residual - 1) / (WORST_RESIDUAL - 1), 1.0)
        return [_mild(o, MAX_DAMPING * share**2) for o in observations]
    scenes.clear()  # To free their memory.
    noisier = [o.changed(o.data, sigma=residual * o.channel.sigma) for o in observations]
    scenes, again = passes.restore(noisier, options.after(len(tally.residuals)), float)
    tally.residuals += [residual * value for value in again.residuals]
    return scenes


def _share(flags: Array) -> float:
    return int(arrays.namespace(flags).count_nonzero(flags)) / math.prod(flags.shape)


def _rings(o: Observation, scene: Array) -> bool:
    """Say whether detail that the PSF cannot have left has been blown up."""
    ceiling = o.channel.high + HEADROOM * (o.channel.high - o.channel.low)
    return o.channel.suspect and _share(o.crop(scene) > ceiling) > RINGING


def _misfits(o: Observation, scene: Array) -> bool:
    residual = o.misfit(apply_transfer(scene, o.transfer(), o.grid, o.shape))[0]
    return _share(abs(residual) > OUTLIER_SIGMAS * o.channel.sigma) > WIDESPREAD


def _noise_explains(o: Observation, residual: float) -> bool:
    """Say whether the model holds, and it is only the noise that was given too low."""
    return residual * o.channel.sigma <= UNEXPLAINED * o.channel.measured_noise


def _mild(o: Observation, damping: float) -> Array:
    """Return the x that minimises ‖Hx − image‖² + damping ‖x − image‖², which loses no detail."""
    xp, size = arrays.namespace(o.data), math.prod(o.grid)
    transfer = o.transfer() * size
    gain = (xp.conj(transfer) + damping) / (abs(transfer) ** 2 + damping)
    return o.constrained(apply_transfer(o.extended(o.data), gain / size, o.grid, o.grid))
