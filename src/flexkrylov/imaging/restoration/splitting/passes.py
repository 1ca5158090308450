"""The loop of the splitting."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ....backend import arrays
from ....backend.arrays import Array
from ....backend.compiler.fusion import fused
from ....backend.vectors import at_least, scale
from ....solvers.result import StopReason
from ...options import Options
from ..convergence import UNEXPLAINED, Convergence, Progress, unreported
from ..observation import Observation
from . import smooth
from .completion import Completion
from .data_step import DataStep
from .denoiser import Denoising
from .floor import with_light_kept
from .prior import FrameShrinkage, Prior
from .schedule import QUALITIES, TRIAL, Quality, passes
from .stack import Group, Stack
from .varying import VaryingStep


def restore(
    groups: Sequence[Group], options: Options, progress: Progress
) -> tuple[list[Array], Convergence]:
    """Restore `groups` as one stack; return their images in order."""
    record = Convergence(reason=StopReason.COMPLETED)
    stack = Stack.of([smooth.with_gaussian(group, options) for group in groups], options)
    xp, channels = arrays.namespace(stack.data), [o.channel for o in stack.members]
    z, squares = _solved(stack, options, progress, record)
    if any(channel.smoothness for channel in channels):
        z = arrays.stacked(list(map(smooth.under_gaussian, xp.unstack(z), channels)))
        misfit = smooth.local_misfit(squares, stack)
        if xp.max(misfit) > smooth.MISFIT:
            del stack, squares
            stack = Stack.of(groups, options)
            sharp, squares = _solved(stack, options, unreported, record)
            share = smooth.share_of_sharp(misfit, smooth.local_misfit(squares, stack), stack)
            z = z + share * (sharp - z)
    understated = any(channel.noise.is_understated for channel in channels)
    if len(record.residuals) == options.step_limit:  # Later passes made their divisions alone.
        record.reason = StopReason.MAX_ITERATIONS
    elif understated and math.sqrt(xp.sum(squares)) > UNEXPLAINED * stack.noise_norm:
        record.reason = StopReason.STALLED
    images = [scale(unit, stack.scene.crop(z[i, ...])) for i, unit in enumerate(stack.units)]
    return [x for i in range(len(groups)) for x in images[i :: len(groups)]], record


def _solved(
    stack: Stack, options: Options, progress: Progress, record: Convergence
) -> tuple[Array, Array]:
    """Add the steps to `record`; return the result, and its residual's squares if they matter."""
    if options.max_iterations is not None:
        options = replace(options, max_iterations=options.max_iterations - len(record.residuals))
    z, step = _passes(stack, QUALITIES[options.quality], options, progress)
    record.residuals += step.residuals
    matter = any(o.channel.smoothness or o.channel.noise.is_understated for o in stack.members)
    return z, step.squares(z) if matter else None


def tried(members: Sequence[Observation], options: Options) -> list[Array]:
    """Return (b − A x) / σ for a quick restoration of each of `members`."""
    stack = Stack.of([[o] for o in members], options)
    z, step = _passes(stack, TRIAL, options, unreported)
    return list(arrays.namespace(z).unstack(stack.scene.crop(stack.data - step.forward(z))))


def _passes(
    stack: Stack, quality: Quality, options: Options, progress: Progress
) -> tuple[Array, DataStep]:
    """Return the restored stack, and the data step that made it."""
    kind = VaryingStep if any(o.channel.kernel.varies for o in stack.members) else Completion
    scene, step, own = stack.scene, kind(stack, quality, options.method), options.prior
    prior: Prior = Denoising(own, stack) if callable(own) else FrameShrinkage(stack)
    step.start(z := stack.data)
    for this in passes(quality, stack):
        progress(this.done)
        x, floor = step.solve(this, options.step_limit - len(step.residuals)), stack.floor
        x = prior(x, this)
        if not this.left and not isinstance(floor, float):
            x = with_light_kept(x, floor, stack.members[0])
        if scene.boundary in ("zero", "reflective"):
            scenes = arrays.namespace(x).unstack(at_least(x, floor))
            x, floor = arrays.stacked(list(map(scene.with_boundary, scenes))), -math.inf
        z, ahead = _advanced(x, z, floor, this.share, this.momentum)
        del x
        if this.left:
            step.start(ahead)
        del ahead
    return z, step


@fused
def _advanced(
    m: Any, x: Array, last: Array, floor: Array, share: float, momentum: float
) -> tuple[Array, Array]:
    """Return z, which is `x` within its bound; and the point further on, where the next starts."""
    x = m.maximum(x, floor)
    z = x - (1 - share) * (x - last)
    return z, z + momentum * (z - last)
