"""A user's denoiser as the prior: plug and play (Venkatakrishnan, Bouman and Wohlberg, 2013)."""

from __future__ import annotations

import math

from ....backend import arrays
from ....backend.arrays import Array
from ....errors import InputValueError
from ...options import Denoiser
from .schedule import Pass
from .stack import Stack

#: With a damping μ, the denoiser is told a noise of this times σ / √μ.
WEIGHT = 0.4


class Denoising:
    """Calls the denoiser on one channel, or on three colours along a last axis."""

    def __init__(self, denoiser: Denoiser, stack: Stack) -> None:
        self._denoiser, self._unit = denoiser, stack.units[0]

    def __call__(self, x: Array, this: Pass) -> Array:
        """Return the denoised `x`, which is a stack of one group."""
        xp, color = arrays.namespace(x), x.shape[0] > 1
        x = self._unit * (xp.stack(xp.unstack(x), axis=-1) if color else x[0, ...])
        z = self._denoiser(x, WEIGHT * self._unit / math.sqrt(this.damping))
        if tuple(getattr(z, "shape", ())) != tuple(x.shape):
            raise InputValueError(
                f"the prior was given an array of shape {tuple(x.shape)}, and returned "
                f"{getattr(z, 'shape', type(z).__name__)}; return the denoised array"
            )
        z = arrays.to_like(z, x) / self._unit
        if not xp.all(xp.isfinite(z)):
            raise InputValueError("the prior returned NaN or infinity; check it on a noisy image")
        return arrays.contiguous(xp.moveaxis(z, -1, 0) if color else z[None, ...])
