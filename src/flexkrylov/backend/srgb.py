"""The sRGB curve. Blur adds up light, which a photograph's values are not proportional to."""

from __future__ import annotations

from .arrays import Array, namespace
from .vectors import at_least


def to_linear(x: Array, white: float) -> Array:
    """Return the light that sRGB values from 0 to `white` stand for, on the same scale."""
    xp, x = namespace(x), x / white
    curved = ((at_least(x, 0.0) + 0.055) / 1.055) ** 2.4
    return white * xp.where(x <= 0.04045, x / 12.92, curved)


def to_srgb(x: Array, white: float) -> Array:
    """Undo `to_linear`."""
    xp, x = namespace(x), x / white
    curved = 1.055 * at_least(x, 0.0) ** (1 / 2.4) - 0.055
    return white * xp.where(x <= 0.04045 / 12.92, 12.92 * x, curved)
