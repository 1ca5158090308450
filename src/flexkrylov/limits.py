"""The range of each option that sets a size or a count. Only a mistyped number lies outside."""

from __future__ import annotations

from typing import NamedTuple


class Limit(NamedTuple):
    """The least and the greatest value of an option."""

    least: float
    most: float

    def __str__(self) -> str:
        return f"{self.least:g} to {self.most:g}".replace("e+0", "e").replace("e+", "e")

    def admits(self, value: float) -> bool:
        """Say whether `value` is in range."""
        return self.least <= value <= self.most


LIMITS = {
    "image": Limit(0, 1e6),
    "iterations": Limit(1, 1e4),
    "max_iterations": Limit(0, 1e9),
    "max_memory": Limit(1, 1e18),
    "max_pixels": Limit(1, 1e18),
    "psf_grid": Limit(1, 256),
    "psf_scale": Limit(0.01, 1000),
    "psf_size": Limit(1, 2001),
    "repeats": Limit(1, 1000),
    "resolution": Limit(0, 100),
    "seed": Limit(0, 1e39),
    "sizes": Limit(48, 32768),
    "spacing": Limit(1e-3, 1e5),
    "tile": Limit(1, 1e9),
    "workers": Limit(1, 512),
}
