"""Richardson's (1972) and Lucy's (1974) iteration.

Nothing is added to it but a weight m for each pixel:

    x ← x Aᵀ(m b / A x) / Aᵀ m.

m is 0 outside the frame, so the scene's margins are restored too, and the edges do not ring.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array, flat
from ...backend.compiler.fusion import fused
from ...backend.vectors import at_least, inner
from ...psfs.kernel import Kernel
from ...solvers.result import StopReason
from ..options import Options
from .convergence import Convergence, Progress
from .observation import Observation, counted_residual
from .scene import Scene, scene_shape

STEPS = 25
#: A point moves more slowly if the pixels that count see less than this share of its light.
LEAST_SEEN = 0.01


def iterates(
    scene: Scene, b: Array, trust: Array = None, clipped: Array = None
) -> Iterator[tuple[Array, Array]]:
    """Yield the scene and b − A x, first for an even scene and then after each step."""
    xp, A, mean = arrays.namespace(b), scene.operator(b), float(arrays.namespace(b).mean(b)) or 1.0
    per_seen = 1 / at_least(A.adjoint(xp.ones_like(b) if trust is None else trust), LEAST_SEEN)
    x = arrays.zeros(scene.grid, b) + mean
    weights = (1.0 if trust is None else trust), (0.0 if clipped is None else clipped)
    while True:
        x = scene.with_boundary(x)
        excess, residual = _compared(b, A.forward(x), *weights, 1e-6 * mean)
        yield x, residual
        x = _updated(x, A.adjoint(excess), per_seen)


def richardson_lucy(image: Array, psf: np.ndarray, steps: int = STEPS) -> Array:
    """Return the iteration's result with nothing measured or checked, as a peer to time against."""
    kernel, shape = Kernel.of(psf, tuple(k // 2 for k in psf.shape)), tuple(image.shape)
    scene = Scene(shape, scene_shape(shape, [kernel], "unknown", tight=True), "unknown", kernel)
    x, _ = next(itertools.islice(iterates(scene, at_least(image, 0.0)), steps, None))
    return scene.crop(x)


def restore(o: Observation, options: Options, progress: Progress) -> tuple[Array, Convergence]:
    """Restore one channel above its background, which is 0 or else its lowest value."""
    background = options.background
    if background is None:
        background = 0.0 if o.channel.nonnegative else min(o.channel.low, 0.0)
    steps = STEPS if options.max_iterations is None else options.max_iterations
    b, squares = at_least((o.data - background) / o.sigma, 0.0), []
    for done, (x, residual) in enumerate(iterates(o.scene, b, o.trust, o.clipped)):  # noqa: B007
        squares.append(inner(flat(residual), flat(residual)))
        if done == steps:
            break
        progress(done / steps)
    sizes = [math.sqrt(square / math.prod(b.shape)) for square in arrays.numbers(*squares)[1:]]
    return o.scene.crop(x) * o.sigma + background, Convergence(sizes, StopReason.COMPLETED)


@fused
def _compared(
    m: Any, b: Array, Ax: Array, trust: Array, clipped: Array, tiny: float
) -> tuple[Array, Array]:
    """Return m (b / A x − 1) and m (b − A x)."""
    residual = counted_residual(m, b, Ax, trust, clipped)
    return residual / m.maximum(Ax, tiny), residual


@fused
def _updated(m: Any, x: Array, excess: Array, per_seen: Array) -> Array:
    return x * m.maximum(1 + excess * per_seen, 0.0)
