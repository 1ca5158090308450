"""Which axes of an array are blurred, which holds channels, and how it splits into frames."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from ...backend import arrays
from ...backend.arrays import Array
from ...psfs.kernel import Kernel
from .tiles import Box


@dataclass(frozen=True)
class Layout:
    """The roles of an array's axes. Along any other axis, frames follow one another."""

    shape: tuple[int, ...]
    #: In ascending order, as the axes of the PSF are.
    spatial: tuple[int, ...]
    channel: int | None = None

    @property
    def frame_shape(self) -> tuple[int, ...]:
        """The shape of one channel of one frame."""
        return tuple(self.shape[axis] for axis in self.spatial)

    @property
    def channels(self) -> int:
        """The number of channels."""
        return 1 if self.channel is None else self.shape[self.channel]

    def frames(self, kernels: Sequence[Kernel | None]) -> Iterator[Frame]:
        """Yield the frames. A channel whose kernel is None, such as alpha, is in one of its own."""
        groups = [range(c, c + 1) for c in range(self.channels)]
        if sum(map(bool, kernels)) == 3 and all(kernels[:3]):  # They may be colours.
            groups[:3] = [range(3)]
        parts: list[Sequence[slice]] = [
            [slice(i, i + 1) for i in range(n)] if axis not in self.spatial else [slice(0, n)]
            for axis, n in enumerate(self.shape)
        ]
        if self.channel is not None:
            parts[self.channel] = [slice(group.start, group.stop) for group in groups]
        for key in itertools.product(*parts):
            mine = kernels if self.channel is None else kernels[key[self.channel]]
            yield Frame(self, key, tuple(kernel for kernel in mine if kernel))


@dataclass(frozen=True)
class Frame:
    """One image or volume, with up to three channels that are restored together."""

    layout: Layout
    whole: Box
    #: One for each channel; none if the frame is only copied.
    kernels: tuple[Kernel, ...]

    @property
    def size(self) -> int:
        """The number of values in the frame."""
        return math.prod(part.stop - part.start for part in self.whole)

    def key(self, box: Box) -> Box:
        """Return the index into the whole array of this frame's part in `box`."""
        inside = dict(zip(self.layout.spatial, box, strict=True))
        return tuple(inside.get(axis, part) for axis, part in enumerate(self.whole))

    def part(self, whole: Array, box: Box) -> Array:
        """Return the part in `box` of this frame, which has been read `whole`."""
        inside = dict(zip(self.layout.spatial, box, strict=True))
        return whole[tuple(inside.get(axis, slice(None)) for axis in range(whole.ndim))]

    def split(self, piece: Array) -> list[Array]:
        """Return the channels of `piece`, which was read at a `key`."""
        layout = self.layout
        return [
            piece[
                tuple(
                    slice(None) if axis in layout.spatial else c * (axis == layout.channel)
                    for axis in range(piece.ndim)
                )
            ]
            for c in range(len(self.kernels))
        ]

    def join(self, channels: Sequence[Array]) -> Array:
        """Undo `split`."""
        xp, layout = arrays.namespace(channels[0]), self.layout
        index: Any = tuple(
            slice(None) if axis in layout.spatial else None for axis in range(len(layout.shape))
        )
        parts = [channel[index] for channel in channels]
        return xp.concat(parts, axis=layout.channel) if len(parts) > 1 else parts[0]
