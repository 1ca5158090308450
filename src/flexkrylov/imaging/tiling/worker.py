"""The work on one piece of an image. It is the same in this process and on a cluster."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...backend import arrays, devices, pool, srgb
from ...backend.arrays import Array
from ...errors import InputValueError
from ..measurement import gaps, psf_error, sampling, survey
from ..measurement.sampling import Plane, Sample
from ..measurement.survey import Survey
from ..options import Options
from ..restoration import tile
from ..restoration.convergence import Convergence, Progress, unreported
from .layout import Frame
from .tiles import Box

#: A lossy file's white may come back as low as this share of itself.
ROUGH_WHITE = 0.84


def precision(dtype: np.dtype) -> np.dtype:
    """Return the dtype that pixels of `dtype` are restored in: the least that loses nothing."""
    return (
        np.promote_types(dtype.newbyteorder("="), np.float32)
        if dtype.itemsize <= 8
        else np.dtype(float)
    )


class Planes(NamedTuple):
    """A part of a frame as it was read. The last two may be None."""

    pixels: Array
    mask: Array
    errors: Array


class Sampled(NamedTuple):
    """A frame, with the samples of each of its pieces and the channels of its excerpt."""

    frame: Frame
    samples: Sequence[Sequence[Sample]]
    excerpt: Sequence[Plane]


class Piece(NamedTuple):
    """A tile of a frame, with the frame's survey."""

    frame: Frame
    found: Survey
    planes: Planes
    #: The part in which pixels that are left out are counted, which no other tile counts.
    counted: Box


@dataclass(frozen=True)
class Worker:
    """Everything that the pieces of one image have in common."""

    options: Options
    #: The dtype of the pixels as they are stored.
    dtype: np.dtype
    #: The value of white, which only linear light needs.
    white: float = 1.0
    #: Where to restore; None is wherever the pixels are.
    device: str | None = None
    #: The step to which a lossy file has rounded the picture; that of integers is 1.
    step: float = 1.0

    def sample(self, frame: Frame, planes: Planes, at: sampling.Patches) -> list[Sample]:
        """Sample each channel of a piece."""
        bands = [survey.bands_for(kernel, frame.layout.frame_shape) for kernel in frame.kernels]
        return sampling.sample(self._measurable(frame, planes), at, bands)

    def excerpt(self, frame: Frame, planes: Planes, *, stays: bool = False) -> list[Plane]:
        """Return the channels of a piece on the host, unless it `stays` where it is."""
        channels = self._measurable(frame, planes)
        if stays:
            return channels
        return [Plane(*(None if x is None else arrays.to_host(x) for x in p)) for p in channels]

    def placed(self, planes: Planes) -> Planes:
        """Return a piece with its pixels on the card, in their own dtype, if the work is there."""
        pixels, like = planes.pixels, self.like(planes.pixels)
        if not arrays.is_cupy(like):
            return planes
        return planes._replace(pixels=arrays.card_module("gpu.transfers").placed(pixels, like))

    def _measurable(self, frame: Frame, planes: Planes) -> list[Plane]:
        """Return the channels of a piece, with NaN in their gaps too."""
        pairs = zip(self._channels(frame, planes, planes.pixels), frame.kernels, strict=True)
        return [
            Plane(gaps.left_out(image, gaps.find(image, kernel)), errors)
            for (image, errors), kernel in pairs
        ]

    def conclude(self, box: Box, *frames: Sampled) -> list[Survey]:
        """Sum up the samples of each frame, and try the PSF on its excerpt, which is at `box`."""
        step = self.step if self.dtype.kind in "iu" else 0.0
        eps, options = float(np.finfo(precision(self.dtype)).eps), self._options_in_light()
        rough = ROUGH_WHITE * self.white if step > 1 else math.inf
        if options.linear_light and step > 1:
            rough = float(srgb.to_linear(np.asarray(rough), self.white))
        raster = survey.Raster(frames[0].frame.layout.frame_shape, step, eps, rough)
        fit = partial(tile.trials, steady=options.steady, in_stacks=len(frames) > 1)
        with np.errstate(over="ignore", under="ignore"):
            parts = [
                psf_error.Excerpt(
                    excerpt, box, survey.conclude(samples, frame.kernels, raster, options)
                )
                for frame, samples, excerpt in frames
            ]
            return psf_error.allowed_for(parts, fit, options)

    def _options_in_light(self) -> Options:
        """Return the options with their levels in the units that the work is done in."""
        levels = {
            name: float(srgb.to_linear(np.asarray(level, float), self.white))
            for name in ("saturation", "background")
            if self.options.linear_light and (level := getattr(self.options, name)) is not None
        }
        return replace(self.options, **levels)  # type: ignore[arg-type]

    def restore(
        self, piece: Piece, progress: Progress = unreported, *, stays: bool = False
    ) -> tuple[Array, Convergence]:
        """Return the restored tile: in the library and on the device of its pixels.

        If it `stays`, it is left where the work was done.
        """
        frame, pixels, options = piece.frame, piece.planes.pixels, self._options_in_light()
        with pool.recycling(), np.errstate(over="ignore", under="ignore"):
            planes = self._channels(frame, self.placed(piece.planes), self.like(pixels))
            one = tile.Tile(planes, piece.found, piece.counted)
            ((images, record),) = tile.restore([one], options, progress)
        result = self._joined(frame, images)
        return result if stays else arrays.to_like(result, pixels, self._precision(pixels)), record

    def restore_together(self, pieces: Sequence[Piece]) -> list[tuple[Array, Convergence]]:
        """Restore whole frames, which are and stay on a card, in stacks."""
        tiles = [
            tile.Tile(self._channels(p.frame, p.planes, p.planes.pixels), p.found, p.counted)
            for p in pieces
        ]
        with np.errstate(over="ignore", under="ignore"):
            results = tile.restore(tiles, self._options_in_light(), unreported, True)
        return [
            (self._joined(piece.frame, images), convergence)
            for piece, (images, convergence) in zip(pieces, results, strict=True)
        ]

    def like(self, pixels: Array) -> Array:
        """Return an array that is where the work on `pixels` is done."""
        return pixels if self.device is None else devices.choose(self.device)[0].like()

    def _joined(self, frame: Frame, images: list[Array]) -> Array:
        if self.options.linear_light:
            images = [srgb.to_srgb(image, self.white) for image in images]
        return frame.join(images)

    def _precision(self, like: Array) -> object:
        return getattr(arrays.namespace(like), precision(self.dtype).name)

    def _channels(self, frame: Frame, planes: Planes, like: Array) -> list[Plane]:
        """Return the channels of a piece as the solvers want them, with NaN where it is masked."""
        xp, dtype, (piece, mask, errors) = arrays.namespace(like), self._precision(like), planes

        def split(x: Array, dtype: object = dtype) -> list[Array]:
            return [arrays.contiguous(arrays.to_like(y, like, dtype)) for y in frame.split(x)]

        def without(holes: Sequence[Array]) -> list[Array]:
            pairs = zip(images, holes, strict=True)
            return [xp.where(hole, xp.full_like(x, math.nan), x) for x, hole in pairs]

        images = split(piece)
        if self.options.linear_light:
            images = [srgb.to_linear(image, self.white) for image in images]
        if mask is not None and not (arrays.is_numpy(mask) and not mask.any()):
            images = without(split(mask, xp.bool))
        if errors is None:
            return [Plane(image, None) for image in images]
        maps = split(errors)
        if any(xp.any((x < 0) & xp.isfinite(image)) for x, image in zip(maps, images, strict=True)):
            raise InputValueError(
                "noise (--noise) has negative values; pass each pixel's standard deviation, and "
                "NaN where there is no data"
            )
        return list(map(Plane, without([~xp.isfinite(x) for x in maps]), maps))
