"""A stencil, with a new array for each operation."""

from __future__ import annotations

from collections.abc import Sequence

from ...arrays import Array, Scalar
from ..stages import Recipe
from .fusion import Namespace


def apply(recipe: Recipe, inputs: Sequence[Array], numbers: Sequence[Scalar]) -> Array:
    return recipe.function(Namespace(inputs[0]), inputs, numbers, *recipe.settings)
