"""A smooth scene as a sharp one under a Gaussian G: x = G u.

The prior is one of edges, and would draw a smooth line or spot as steps. So the passes solve for u,
with the blur A G, and the result is G u. For a scene with edges there is no G.

G u cannot hold what is sharper than G, such as a star on a galaxy, and leaves it in the residual.
Around such places the result is that of passes with no G.
"""

from __future__ import annotations

from dataclasses import replace

from ....backend import arrays
from ....backend.arrays import Array
from ....backend.compiler import stencils
from ....backend.vectors import at_least, at_most
from ....psfs.kernel import CORE, FWHM_PER_SIGMA
from ...measurement.survey import Channel
from ...options import Options
from ..beam import under_beam
from .stack import Group, Stack

#: G u fails where its residual has this many times the variance of the noise, which chance seldom
#: gives; and twice that of the residual with no G.
MISFIT = 2.3
#: The variances are taken under a Gaussian of these widths, by the number of axes.
WINDOWS = {1: 12, 2: 2, 3: 1.4}
#: What it fails by counts this much in its mean nearby; and in its mean over the tile, since a
#: bright thing that does not fit rings far.
NEAR, OVERALL = 80, 3


def with_gaussian(group: Group, options: Options) -> Group:
    """Return the observations with the blur A G."""
    # A user's denoiser has its own idea of a scene, and a zero boundary is an edge.
    applies = not callable(options.prior) and options.boundary != "zero"
    channels = [replace(o.channel, smoothness=applies * o.channel.smoothness) for o in group]
    kernels = {c.kernel: c.kernel.widened(_sigmas(c)) for c in channels if c.smoothness}
    channels = [replace(c, kernel=kernels.get(c.kernel, c.kernel)) for c in channels]
    return [
        replace(o, channel=channel, scene=replace(o.scene, kernel=channel.kernel))
        for o, channel in zip(group, channels, strict=True)
    ]


def under_gaussian(u: Array, channel: Channel) -> Array:
    """Return G u, on the grid."""
    return under_beam(u, [FWHM_PER_SIGMA * sigma for sigma in _sigmas(channel)], "periodic")


def local_misfit(squares: Array, stack: Stack) -> Array:
    """Return the mean of the residual's `squares` over some tens of pixels around each point.

    What is left within the PSF's width of the frame's edge is the margins' error, and not G's.
    """
    scene = stack.scene
    frame = scene.padded(arrays.namespace(squares).ones_like(stack.members[0].data))
    inside = at_least(2 * scene.smoothed(frame, scene.kernel.fwhm) - 1, 0.0)
    return scene.smoothed(squares * inside**2, WINDOWS[stencils.rank(scene.shape)])


def share_of_sharp(misfit: Array, sharp_misfit: Array, stack: Stack) -> Array:
    """Return how far the result with no G counts at each point, given the misfit of each."""
    xp, scene = arrays.namespace(misfit), stack.scene
    # The more surely G u fails somewhere, the less it takes to believe that of other places.
    least = max(MISFIT - 3 * (float(xp.max(misfit)) - MISFIT), 1.0)
    excess = at_least(misfit - at_least(2 * sharp_misfit, least), 0.0)
    near = scene.smoothed(excess, [2.0 + width for width in scene.kernel.widths(CORE)])
    overall = xp.mean(excess, axis=tuple(range(1, excess.ndim)), keepdims=True)
    return at_most(NEAR * abs(near) + OVERALL * overall, 1.0)


def _sigmas(channel: Channel) -> list[float]:
    """Return G's along each axis. It is never wider than the PSF, or it would blur the image."""
    return [min(channel.smoothness, width / FWHM_PER_SIGMA) for width in channel.fwhm]
