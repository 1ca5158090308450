"""Filters on a periodic array that are written once, and keep their stages in cache."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from .. import arrays
from ..arrays import Array, Scalar, in_native_order, is_complex, is_cupy, namespace
from ..stopwatch import counts_as
from .dispatch import kernels
from .plain import stencils as plain
from .stages import Recipe


@counts_as("preconditioner")
def run(
    function: Callable[..., Any],
    inputs: Sequence[Array],
    numbers: Sequence[Scalar],
    *settings: Hashable,
    stacked: bool = False,
) -> Array:
    """Return `function(m, inputs, numbers, *settings)`, for `inputs` of one shape and dtype.

    The function is a formula of `fusion.fused` that may also read neighbours: `m.at(x, *offset)`
    is x that much further along each axis, where x is an input or has come from `m.keep`. Axes of
    one element are left out. It is compiled for each value of `settings`, but not of `numbers`.
    If `stacked`, the first axis holds frames, each of which is filtered by itself.
    """
    return _run(function, inputs, numbers, settings, stacked)


def _run(
    function: Callable[..., Any],
    inputs: Sequence[Array],
    numbers: Sequence[Scalar],
    settings: tuple[Hashable, ...],
    stacked: bool,
) -> Array:
    inputs = list(map(in_native_order, inputs))
    x, xp = inputs[0], namespace(inputs[0])
    if stacked and not is_cupy(x):
        frames = zip(*map(xp.unstack, inputs), strict=True)
        return arrays.stacked([_run(function, frame, numbers, settings, False) for frame in frames])
    shape = tuple(n for n in x.shape[stacked:] if n > 1) or (1,)
    recipe = Recipe(function, len(shape), len(inputs), len(numbers), settings)
    numbers = [float(n) if isinstance(n, np.generic) else n for n in numbers]
    module = plain if is_complex(x) else kernels("stencils", x)
    if shape == x.shape[stacked:]:
        return module.apply(recipe, inputs, numbers)
    inputs = [xp.reshape(y, (*x.shape[:stacked], *shape)) for y in inputs]
    return xp.reshape(module.apply(recipe, inputs, numbers), x.shape)


def rank(shape: Sequence[int]) -> int:
    """Return the number of axes that a stencil sees in an array of `shape`."""
    return max(sum(n > 1 for n in shape), 1)


def along(axis: int, step: int) -> tuple[int, ...]:
    """Return the offset of `step` along `axis`."""
    return (*[0] * axis, step)
