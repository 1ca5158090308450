"""Lamps, stars and windows above the sensor's range, which clipped pixels only bound from below.

Under a prior made for the rest of the scene they would take hundreds of passes to build up, and
what is missing of them would ring. So they are solved for first, by data steps in which both
variances follow the iterate, as they do for photons:

    V = A x,    D = x / Aᵀ m,

where m leaves out the clipped pixels that the model has reached. The sources' light is then taken
off the image, and raises V where it falls.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array, flat
from ...backend.compiler.fusion import fused
from ...backend.vectors import at_least, at_most, multiply
from ...operators.protocol import Products
from ...psfs.kernel import CORE
from ..measurement.noise_model import ramp
from ..options import Options
from .constants import WAVELET
from .observation import Observation
from .scene import SceneBlur
from .solving import iterates

#: The most passes, and the solver's steps in each.
PASSES, STEPS = 24, 2
#: Black is lifted by this share of the range, and Aᵀ m by as much.
LIFT = 0.008
#: Being a source begins over this share of the range, and of a point's light that is clipped.
EDGE = 0.16
#: A point that has less than this share of its light clipped is left to the passes.
CLIPPED_SHARE = 0.2
#: A source is more than this many times the range once it is blurred, or the second as a point.
#: The passes restore what is less.
HEIGHT, POINT_HEIGHT = 1.4, 2.5
#: A PSF that is off by this much would break a source into specks.
MAX_ERROR = 0.08


class Sources(NamedTuple):
    """The scene as it was solved for, and the part of it that counts as sources."""

    scene: Array
    part: Array
    #: What the sources add to the image.
    light: Array

    def put_on(self, result: Array) -> Array:
        """Return `result` with the sources, which raise it no further than to the scene."""
        return result + at_most(at_least(self.scene - result, 0.0), self.part)


def above_white(o: Observation, options: Options, residuals: list[float]) -> Sources | None:
    """Return the sources of `o`, if it has any; add the solver's steps to `residuals`."""
    scene, noise, xp = o.scene, o.channel.noise, arrays.namespace(o.data)
    span, likely = noise.white - noise.dark, min(2 - 2 * noise.psf_error / MAX_ERROR, 1)
    # Sources stand out against a darker scene. Where the scene itself is white, its paper clips.
    # A large window raises the typical level too, but not that of the darker parts.
    level = (o.channel.level + o.channel.background) / 2
    level = max(level - noise.dark, 0) / (span if 0 < span < math.inf else 1)
    likely = min(likely, (1 - 2 * EDGE - level) / EDGE)
    if o.clipped is None or span <= 0 or likely <= 0:
        return None
    A, black = scene.operator(o.data), noise.dark - LIFT * span
    # A source can lie where its light would fall on clipped pixels.
    if not xp.any((covered := A.adjoint(o.clipped)) > CLIPPED_SHARE):
        return None
    covered = covered / at_least(A.adjoint(xp.ones_like(o.data)), EDGE)  # Of that in the frame.
    room = scene.dilated(ramp(covered, CLIPPED_SHARE + EDGE, EDGE), [1] * o.data.ndim)
    b = at_least((o.data - black) / span, LIFT / 4)
    solved, sizes = _solved(A, b, room, o, options)
    residuals += [size * math.sqrt(level + LIFT) * span / o.sigma for size in sizes]
    # No pixel shows the middle of a large lamp, so nothing has kept it white.
    x = at_least(solved, (1 + EDGE) * ramp(covered, 1.0, EDGE))
    share = likely * _near_a_source(A, x, room, o) * ramp(x, 1.6, 0.8)
    # Where few unclipped pixels show the scene, the passes would leave dark rings.
    hidden = scene.crop(likely * ramp(covered, 1 - EDGE, EDGE) * ramp(x, 1 - EDGE / 2, EDGE))
    shown = at_least(scene.crop(share), hidden)
    if not (xp.any(shown > 0) or xp.any(share > 0)):
        return None
    # The light is also that of sources outside the frame.
    light = span * A.forward(share * x)
    # The scene is above white only as it was solved for.
    stated = span * at_least(scene.crop(solved), at_most(scene.crop(x), b))
    return Sources(black + stated, shown * stated, light)


def _solved(
    A: SceneBlur, b: Array, room: Array, o: Observation, options: Options
) -> tuple[Array, list[float]]:
    """Return x for a `b` that clips at 1, and the size of the residual after each step."""
    xp, peaks, sizes = arrays.namespace(b), np.zeros(2), list[float]()
    x = ahead = at_least(o.scene.extended(b), LIFT / 4)
    # At least half of the steps that are allowed are left for the rest of the scene.
    limit = math.inf if options.max_iterations is None else options.max_iterations // 2
    for left in range(PASSES, 0, -1):
        blurred = A.forward(ahead)
        before, peaks = peaks, np.array(arrays.numbers(xp.max(blurred), xp.max(x * room)))
        if np.all(peaks + left * np.maximum(peaks - before, 0) < (HEIGHT, POINT_HEIGHT)):
            break  # At this pace, no source will show.
        steps = int(min(STEPS, limit - len(sizes)))
        move, unexplained = _data_step(A, (ahead, blurred), b, o, options.method, steps)
        sizes += unexplained
        x, ahead = _advanced(x, ahead, move, WAVELET.source_momentum)
    return x, sizes


def _near_a_source(A: SceneBlur, x: Array, room: Array, o: Observation) -> Array:
    """Return how surely each point lies in a source or beside one.

    At any sharp edge x overshoots, to twice the range or so. A source is bright once it is blurred
    too, or else far higher than that.
    """
    scene, around = o.scene, [1] * x.ndim
    reach = [max(width // 2, 1) for width in o.channel.kernel.widths(CORE)]
    bright = scene.dilated(ramp(scene.padded(A.forward(x)), HEIGHT + EDGE, EDGE), reach)
    high = scene.dilated(ramp(x, POINT_HEIGHT + 1.0, 1.0), around)
    return at_least(bright, high) * scene.dilated(room * ramp(x, 1.7, 0.4), around)


def _data_step(
    A: SceneBlur, start: tuple[Array, Array], b: Array, o: Observation, method: str, steps: int
) -> tuple[Array, list[float]]:
    """Return the move from `start`, which is x and A x; and after each step the RMS of r / √V."""
    (x, Ax), xp, trust = start, arrays.namespace(b), 1.0 if o.trust is None else o.trust
    counted, root, residual = _weighted(b, Ax, o.clipped, trust)
    variance, most = map(flat, _prior_variance(x, A.adjoint(counted)))
    weighted = Products(
        (math.prod(b.shape), math.prod(x.shape)),
        lambda v: flat(multiply(A.forward(xp.reshape(v, x.shape)), root)),
        lambda u: flat(A.adjoint(multiply(xp.reshape(u, b.shape), root))),
    )
    move, sizes = xp.zeros_like(x), []
    for solver in iterates(
        method, weighted, flat(residual), lambda v: multiply(v, variance), steps
    ):
        move = xp.reshape(at_most(solver.x, most), x.shape)
        sizes.append(solver.residual_norm / math.sqrt(weighted.shape[0]))
    return move, sizes


@fused
def _weighted(m: Any, b: Array, Ax: Array, clipped: Array, trust: Array) -> tuple[Array, ...]:
    """Return m, √(m / V), and the residual times that."""
    reached = m.minimum(m.maximum((Ax - b) / LIFT + 1, 0.0), 1.0)
    counted = trust * (1 - clipped * reached)
    root = m.sqrt(counted / m.maximum(Ax, LIFT / 4))
    return counted, root, root * (b - Ax)


@fused
def _prior_variance(m: Any, x: Array, seen: Array) -> tuple[Array, Array]:
    """Return D, and the most that x may rise: next to nothing where no pixel would show it."""
    seen = m.maximum(seen, 0.0)
    return x / (seen + LIFT), 4 * x * seen / (seen + LIFT)


@fused
def _advanced(m: Any, x: Array, ahead: Array, move: Array, momentum: float) -> tuple[Array, Array]:
    """Return the next x, which at most halves; and a point further on, as a factor."""
    new = m.maximum(ahead + m.maximum(move, -0.5 * ahead), 1e-6)
    return new, new * (1 + momentum * (m.sqrt(new / x) - 1))
