"""Applying a `Weighting` with the best kernel for the array."""

from __future__ import annotations

from collections.abc import Sequence

from .arrays import Array, Scalar, is_complex
from .dispatch import kernels
from .frame_levels import Weighting
from .plain import frames as plain
from .stopwatch import counts_as


@counts_as("preconditioner")
def weigh(
    weighting: Weighting, sources: Sequence[Array], unit: Scalar, variance: Array = None
) -> Array:
    """Return Wᵀ diag(w) W `sources[0]`; `variance`, if given, divides e at each point."""
    module = plain if is_complex(sources[0]) else kernels("frames", sources[0])
    return module.weigh(weighting, sources, unit, variance)
