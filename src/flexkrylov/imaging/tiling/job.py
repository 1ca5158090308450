"""What is to be deblurred, and within which limits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ...forking import cached_property
from ...psfs.kernel import Kernel
from ..measurement import psf_error
from ..measurement.survey import Survey
from .layout import Frame, Layout
from .tiles import Box
from .worker import Planes, Worker


@dataclass(frozen=True)
class Job:
    """An image that is read in pieces, with its PSFs and its options."""

    #: Anything that gives an array when it is indexed with slices.
    source: Any
    layout: Layout
    #: One for each channel; None for a channel that is only copied.
    kernels: Sequence[Kernel | None]
    worker: Worker
    #: Like `source`, and true at the pixels to leave out.
    mask: Any = None
    tile: int | None = None
    #: The host memory that the work on a tile may take, in bytes.
    max_memory: int | None = None
    #: The measurements of its one frame, if they have been made.
    survey: Survey | None = None
    #: Like `source`, and each pixel's standard deviation.
    errors: Any = None

    @cached_property
    def frames(self) -> list[Frame]:
        """All the frames."""
        return list(self.layout.frames(self.kernels))

    @cached_property
    def blurs(self) -> list[Kernel]:
        """The kernels of the channels that are deblurred."""
        return [kernel for kernel in self.kernels if kernel]

    @cached_property
    def excerpt(self) -> Box:
        """The part of a frame on which the PSF is tried."""
        return psf_error.middle(self.layout.frame_shape, self.blurs)

    def read(self, frame: Frame, box: Box) -> Planes:
        """Return a piece of the source, with those of the mask and of the errors."""
        key = frame.key(box)
        return Planes(
            *(None if x is None else x[key] for x in (self.source, self.mask, self.errors))
        )
