"""A smooth scene as a sharp one under a Gaussian G: x = G u.

The prior is one of edges, and would draw a smooth line or spot as steps. So the passes solve for u,
with the blur A G, and the result is G u. For a scene with edges G is next to nothing.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ....backend.arrays import Array, Scalar
from ....backend.compiler import stencils
from ....psfs.kernel import FWHM_PER_SIGMA, gaussian_line
from ...measurement.survey import Channel
from ...options import Options
from ..observation import Observation
from .stack import Group


def unfolded(group: Group, options: Options) -> Group:
    """Return the observations of u."""
    # A user's denoiser has its own idea of a scene, and a zero boundary is an edge.
    applies = not callable(options.prior) and options.boundary != "zero"
    channels = [replace(o.channel, smoothness=applies * o.channel.smoothness) for o in group]
    kernels = {c.kernel: c.kernel.widened(_sigmas(c)) for c in channels if c.smoothness}
    channels = [replace(c, kernel=kernels.get(c.kernel, c.kernel)) for c in channels]
    return [
        replace(o, channel=channel, scene=replace(o.scene, kernel=channel.kernel))
        for o, channel in zip(group, channels, strict=True)
    ]


def folded(u: Array, o: Observation) -> Array:
    """Return G u, on the grid."""
    axes = (sigma for sigma, n in zip(_sigmas(o.channel), u.shape, strict=True) if n > 1)
    for axis, line in enumerate(map(gaussian_line, axes)):
        if len(line) > 1:
            u = stencils.run(_filtered, [u], line[len(line) // 2 :].tolist(), axis)
    return u


def _filtered(m: Any, inputs: list[Array], taps: list[Scalar], axis: int) -> Array:
    """Apply an even filter, from its middle tap outwards. Unlike an FFT, it keeps a bound of 0."""
    x, total = inputs[0], taps[0] * inputs[0]
    for step, tap in enumerate(taps[1:], 1):
        before, after = (m.at(x, *stencils.along(axis, way * step)) for way in (-1, 1))
        total = total + tap * (before + after)
    return total


def _sigmas(channel: Channel) -> list[float]:
    """Return G's along each axis. It is never wider than the PSF, or it would blur the image."""
    return [min(channel.smoothness, width / FWHM_PER_SIGMA) for width in channel.fwhm]
