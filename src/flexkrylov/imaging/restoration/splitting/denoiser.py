"""A user's denoiser as the prior: plug and play (Venkatakrishnan, Bouman and Wohlberg, 2013)."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ....backend import arrays
from ....backend.arrays import Array
from ....errors import InputValueError
from ...options import Denoiser
from ..observation import Observation
from .schedule import Pass

#: With a damping μ, the denoiser is told a noise of this times σ / √μ.
WEIGHT = 0.4


class Denoising:
    """Calls the denoiser on one channel, or on three colours along a last axis."""

    def __init__(self, denoiser: Denoiser, observations: Sequence[Observation]) -> None:
        self._denoiser = denoiser
        self._sigma = sum(o.channel.noise.sigma for o in observations) / len(observations)

    def __call__(self, scenes: Sequence[Array], this: Pass) -> list[Array]:
        """Return the denoised `scenes`."""
        xp, color = arrays.namespace(scenes[0]), len(scenes) > 1
        x = xp.stack(list(scenes), axis=-1) if color else scenes[0]
        z = self._denoiser(x, WEIGHT * self._sigma / math.sqrt(this.damping))
        if tuple(getattr(z, "shape", ())) != tuple(x.shape):
            raise InputValueError(
                f"the prior was given an array of shape {tuple(x.shape)}, and returned "
                f"{getattr(z, 'shape', type(z).__name__)}; return the denoised array"
            )
        z = arrays.to_like(z, x) * 1.0  # A copy: the denoiser may use its array again.
        if not xp.all(xp.isfinite(z)):
            raise InputValueError("the prior returned NaN or infinity; check it on a noisy image")
        return [arrays.contiguous(z[..., i]) for i in range(len(scenes))] if color else [z]
