"""The loop of the splitting."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ....backend.arrays import Array
from ....solvers.result import StopReason
from ...options import Options
from .. import floor
from ..convergence import UNEXPLAINED, Convergence, Progress, merged, unreported
from ..observation import Observation
from .completion import Completion
from .data_step import DataStep
from .denoiser import Denoising
from .prior import FrameShrinkage, Prior
from .schedule import QUALITIES, Quality, passes
from .steps import smoothed_out
from .varying import VaryingStep

#: A given noise is understated if the image's own is this many times as large.
UNDERSTATED = 1.3


def restore(
    observations: Sequence[Observation],
    options: Options,
    progress: Progress = unreported,
    quality: Quality | None = None,
) -> tuple[list[Array], Convergence]:
    """Restore one channel, or three colours together; return the scenes before `finished`."""
    record, quality = (
        Convergence(reason=StopReason.COMPLETED),
        quality or QUALITIES[options.quality],
    )
    if options.noise is None and all(o.channel.kernel.psfs.size == 1 for o in observations):
        return [o.scene.extended(o.data) for o in observations], record  # There is no blur to undo.
    observations = [o.with_noise_times(1 / options.strength) for o in observations]
    steps = [_data_step(o, quality, options.method) for o in observations]
    own = options.prior
    prior: Prior = Denoising(own, observations) if callable(own) else FrameShrinkage(observations)
    for this in passes(quality, signal_to_noise(observations)):
        progress(this.done)
        most = quality.steps
        if options.max_iterations is not None:
            most = options.max_iterations - len(record.residuals)
        scenes = prior([step.solve(this, most) for step in steps], this)
        record.residuals += merged([Convergence(step.residuals) for step in steps]).residuals
        if this.left:
            for step, o in zip(steps, observations, strict=True):
                step.set_anchor(floor.enforced(scenes.pop(0), o.floor, o.scene))
    residual = math.hypot(*(step.residual for step in steps)) / math.sqrt(len(steps))
    noises = [o.channel.noise for o in observations]
    if not most:  # The later passes went on with their predictions alone.
        record.reason = StopReason.MAX_ITERATIONS
    elif residual > UNEXPLAINED and any(n.measured > UNDERSTATED * n.nominal for n in noises):
        record.reason = StopReason.STALLED
    return scenes, record


def finished(x: Array, o: Observation) -> Array:
    """Return the image of a scene that `restore` has given."""
    if o.channel.kernel.psfs.size > 1:
        x = floor.with_light_kept(smoothed_out(x, o.scene), o.floor, o.scene, o.channel.noise.sigma)
    return o.scene.crop(x)


def signal_to_noise(observations: Sequence[Observation]) -> float:
    """Return the contrast over σ, from which the passes follow."""
    channels = [o.channel for o in observations]
    return sum(c.contrast for c in channels) / sum(c.noise.sigma for c in channels)


def _data_step(observation: Observation, quality: Quality, method: str) -> DataStep:
    kind = VaryingStep if observation.channel.kernel.varies else Completion
    return kind(observation, quality, method)
