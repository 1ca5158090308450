"""A colour sensor's mosaic as four images of half the size, so that the colours do not mix."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..imaging.options import Options
from ..imaging.subject import Subject
from ..imaging.tiling.layout import Layout
from ..imaging.tiling.tiles import Box
from ..psfs.kernel import Kernel
from ..psfs.preparation import resampled

CELLS = [(..., slice(y, None, 2), slice(x, None, 2)) for y in (0, 1) for x in (0, 1)]


def _whole(pixels: Any, shape: tuple[int, ...]) -> np.ndarray:
    return np.asarray(pixels[tuple(slice(0, n) for n in shape)])


def balanced(subject: Subject) -> Subject:
    """Return the mosaic as a grey image, in which a PSF can be found: each colour scaled alike."""
    pixels = _whole(subject.pixels, subject.layout.shape).astype(np.float32)
    levels = [(np.nanmedian(pixels[cell]), np.nanstd(pixels[cell]) or 1.0) for cell in CELLS]
    for cell, (middle, spread) in zip(CELLS, levels, strict=True):
        pixels[cell] = (pixels[cell] - middle) * (levels[1][1] / spread) + levels[1][0]
    return replace(subject, pixels=pixels)


def planes(
    subject: Subject, kernels: Sequence[Kernel | None]
) -> tuple[Subject, list[Kernel | None]]:
    """Return the four colours as channels along a new first axis, and their kernels."""
    shape, spatial = subject.layout.shape, subject.layout.spatial

    def split(pixels: Any) -> np.ndarray:
        even = np.pad(
            _whole(pixels, shape),
            [(0, 0)] * (len(shape) - 2) + [(0, n % 2) for n in shape[-2:]],
            "reflect",
        )
        return np.stack([even[cell] for cell in CELLS])

    pixels, steps = split(subject.pixels), (1, 2, 2)[-len(spatial) :]
    mask, errors = (None if x is None else split(x) for x in (subject.mask, subject.errors))
    assert kernels[0] is not None
    nodes = tuple(places / step for places, step in zip(kernels[0].nodes, steps, strict=True))
    kernel = replace(resampled(kernels[0], steps), nodes=nodes)
    layout = Layout(pixels.shape, tuple(a + 1 for a in spatial), 0)
    return Subject(pixels, layout, mask, errors=errors), [kernel] * 4


def halved(options: Options, ndim: int) -> Options:
    """Return `options` with a resolution that was given in the pixels of the planes."""
    if options.resolution is None:
        return options
    return replace(options, resolution=np.divide(options.resolution, (1, 2, 2)[-ndim:]))


@dataclass(frozen=True)
class Woven:
    """Collects the restored planes, for `into` to put them back into the pattern."""

    planes: np.ndarray

    def __setitem__(self, key: Box, values: np.ndarray) -> None:
        self.planes[key] = values

    def into(self, sink: Any, shape: tuple[int, ...]) -> None:
        """Write the mosaic, which has `shape`."""
        pixels = np.empty(shape, self.planes.dtype)
        for cell, plane in zip(CELLS, self.planes, strict=True):
            pixels[cell] = plane[tuple(map(slice, pixels[cell].shape))]
        sink[tuple(slice(0, n) for n in shape)] = pixels
