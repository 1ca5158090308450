"""Applying a `Weighting` with the best kernel for the array."""

from __future__ import annotations

from collections.abc import Sequence

from .arrays import Array, Scalar, is_complex, is_cupy
from .dispatch import is_compiled, kernels
from .frame_levels import Weighting
from .plain import frames as plain
from .stopwatch import counts_as


@counts_as("preconditioner")
def weigh(
    weighting: Weighting, sources: Sequence[Array], unit: Scalar, variance: Array = None
) -> Array:
    """Return Wᵀ diag(w) W `sources[0]`; `variance`, if given, divides e at each point."""
    x = sources[0]
    if weighting.is_texture and (is_cupy(x) or is_compiled(x)):
        return kernels("texture", x).shrink(weighting, sources, unit, variance)
    module = plain if is_complex(x) else kernels("frames", x)
    return module.weigh(weighting, sources, unit, variance)
