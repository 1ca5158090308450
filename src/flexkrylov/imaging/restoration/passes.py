"""The default restoration.

Over scenes x that stay above a floor, it minimises

    Σ (image − A x)² / variance + edges(x) + texture(x),

where the sum leaves out the outliers. It does so by splitting: each pass solves a damped
least-squares problem (`fit`), and then shrinks the result (`prior`). The threshold of the shrinkage
falls from the image's contrast to its noise (`annealing`), so strong structure settles first, and
a cleaner image gets more passes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from ...backend.arrays import Array
from ...solvers.result import StopReason
from ..options import Options
from .annealing import Quality, passes
from .fit import Fit
from .history import History, Progress, merged, reason_at
from .observation import Observation
from .prior import Prior
from .spectral_fit import SpectralFit
from .varying_fit import VaryingFit


def restore(
    observations: Sequence[Observation], options: Options, quality: Quality, progress: Progress
) -> tuple[list[Array], History]:
    """Restore one channel, or three colours together; return the scenes and how it went."""
    if options.noise is None and all(o.channel.kernel.psfs.size == 1 for o in observations):
        return [o.extended(o.data) for o in observations], History()  # There is no blur to undo.
    fits = [_fit_for(o, quality, options.method) for o in observations]
    prior, history = Prior(observations), History()
    scenes: list[Array] = [None] * len(fits)
    for this in passes(quality, clarity(observations)):
        progress(this.done)
        most = quality.steps
        if options.max_iterations is not None:
            most = options.max_iterations - len(history.residuals)
        solved = [fit.solve(scenes, this, most) for fit in fits]
        history.residuals += merged([History(fit.residuals) for fit in fits]).residuals
        for fit in fits:
            fit.residuals = []
        solved = prior.shrink(solved, this)
        scenes = [(o.constrained if this.left else o.finished)(solved.pop(0)) for o in observations]
    # Once the steps have run out, the passes go on with their predictions alone.
    last = math.hypot(*(fit.residual for fit in fits)) / math.sqrt(len(fits))
    history.reason = reason_at(last) if most else StopReason.MAX_ITERATIONS
    return scenes, history


def clarity(observations: Sequence[Observation]) -> float:
    """Return the contrast over σ, from which the passes follow."""
    channels = [o.channel for o in observations]
    return sum(c.contrast for c in channels) / sum(c.sigma for c in channels)


def _fit_for(observation: Observation, quality: Quality, method: str) -> Fit:
    kind = VaryingFit if observation.channel.kernel.varies else SpectralFit
    return kind(observation, quality, method)
