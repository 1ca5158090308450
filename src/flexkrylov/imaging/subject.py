"""An image that is to be deblurred, with what is known about it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend import arrays
from ..backend.arrays import Array
from .tiling.layout import Layout
from .tiling.tiles import Box


@dataclass(frozen=True, eq=False)
class Subject:
    """Pixels, and what an array or a file says of them."""

    #: Anything that gives an array when it is indexed with slices.
    pixels: Any
    layout: Layout
    #: Likewise, and true at the pixels to leave out.
    mask: Any = None
    #: The channel that is alpha, which is only copied.
    alpha: int | None = None
    #: Along each blurred axis, the size of a pixel in µm where it is known.
    steps: tuple[float | None, ...] = ()
    #: As in a `Picture`.
    optics: tuple[dict[str, float], ...] = ()
    bottom_up: bool | None = None
    fits: bool = False
    #: Where to work; None is where the pixels are.
    device: str | None = None
    #: Whether the values are known to be light itself. Or, if the light that sRGB values stand for
    #: is to be deblurred, the value of white.
    linear: bool = False
    white: float | None = None
    #: Like `pixels`, and each one's standard deviation, or a multiple of that.
    errors: Any = None
    #: As in a `Picture`.
    arcseconds: tuple[float, ...] = ()

    @property
    def channels(self) -> list[int]:
        """The channels that are deblurred."""
        return [c for c in range(self.layout.channels) if c != self.alpha]

    def is_upside_down_to(self, bottom_up: bool | None, follows_fits: bool) -> bool:
        """Say whether the rows of another file, such as a PSF or a mask, run the other way."""
        both_fits = self.fits and follows_fits
        return (
            None not in (self.bottom_up, bottom_up)
            and self.bottom_up != bottom_up
            and not both_fits
        )

    def read(self, channel: int, box: Box) -> Array:
        """Return a part of a channel of the middle frame in float32, with NaN where masked."""
        layout, inside = self.layout, dict(zip(self.layout.spatial, box, strict=True))
        starts = [channel if a == layout.channel else n // 2 for a, n in enumerate(layout.shape)]
        key = tuple(inside.get(axis, slice(i, i + 1)) for axis, i in enumerate(starts))
        piece = arrays.as_array(self.pixels[key], "image")
        xp = arrays.namespace(piece)
        piece = arrays.cast(piece, xp.float32)
        if self.mask is not None:
            holes = arrays.to_like(self.mask[key], piece, xp.bool)
            piece = xp.where(holes, xp.full_like(piece, np.nan), piece)
        return xp.reshape(piece, tuple(piece.shape[axis] for axis in layout.spatial))


@dataclass(frozen=True)
class Transparent:
    """A mask that also leaves out the pixels whose alpha is 0, which may hold any colour."""

    subject: Subject

    def __getitem__(self, key: Box) -> Array:
        s, axis = self.subject, self.subject.layout.channel
        assert axis is not None
        assert s.alpha is not None
        hidden = s.pixels[(*key[:axis], slice(s.alpha, s.alpha + 1), *key[axis + 1 :])] == 0
        hidden = np.broadcast_to(hidden, [part.stop - part.start for part in key])
        return hidden if s.mask is None else hidden | (s.mask[key] != 0)
