"""What the shrinkages of both frames take beside the image."""

from __future__ import annotations

from typing import NamedTuple

from ..backend.arrays import Array


class Context(NamedTuple):
    """What bears on a coefficient's threshold from outside its own image."""

    #: An image with the same edges, and the share of its coefficients' energy that counts too.
    guide: Array = None
    guide_share: float = 0.0
    #: What the squared thresholds are multiplied by at each point.
    variance: Array = None
    #: Whether the first axis holds frames, each of which is shrunk by itself.
    stacked: bool = False

    def inputs(self, x: Array) -> list[Array]:
        """Return the arrays that the stencil reads."""
        return [y for y in (x, self.guide, self.variance) if y is not None]


ALONE = Context()
