"""The work on one piece of an image. It is the same in this process and on a cluster."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...backend import arrays, devices, pool
from ...backend.arrays import Array
from ..measurement import sampling, srgb, survey
from ..measurement.sampling import Sample
from ..measurement.survey import Survey
from ..options import Options
from ..restoration import highlights, long_solve, points
from ..restoration.history import Progress, Tally, merged
from ..restoration.observation import Observation, scene_shape
from .layout import Frame
from .tiles import Box


def precision(dtype: np.dtype) -> np.dtype:
    """Return the dtype that pixels of `dtype` are restored in: the least that loses nothing."""
    return (
        np.promote_types(dtype.newbyteorder("="), np.float32)
        if dtype.itemsize <= 8
        else np.dtype(float)
    )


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

    def sample(
        self, frame: Frame, piece: Array, mask: Array, boxes: dict[int, Box]
    ) -> list[Sample]:
        """Sample each channel of `piece`."""
        return [
            sampling.sample(image, boxes) for image in self._channels(frame, piece, mask, piece)
        ]

    def conclude(self, frame: Frame, samples: Sequence[Sequence[Sample]]) -> Survey:
        """Sum up the samples of all of a frame's pieces."""
        options = self.options
        if options.linear_light and options.saturation is not None:
            level = srgb.to_linear(np.asarray(options.saturation, float), self.white)
            options = replace(options, saturation=float(level))
        step = self.step if self.dtype.kind in "iu" else 0.0
        return survey.conclude(
            samples, frame.kernels, options, step, float(np.finfo(precision(self.dtype)).eps)
        )

    def restore(
        self, frame: Frame, found: Survey, piece: Array, mask: Array, progress: Progress = float
    ) -> tuple[Array, Tally]:
        """Return the restored `piece`, in its own library and on its own device."""
        like = piece if self.device is None else devices.choose(self.device)[0].like()
        with pool.recycling(), np.errstate(over="ignore", under="ignore"):
            images, tally = self._restore(self._channels(frame, piece, mask, like), found, progress)
        if self.options.linear_light:
            images = [srgb.to_srgb(image, self.white) for image in images]
        return arrays.to_like(frame.join(images), piece, self._precision(piece)), tally

    def _precision(self, like: Array) -> object:
        return getattr(arrays.namespace(like), precision(self.dtype).name)

    def _channels(self, frame: Frame, piece: Array, mask: Array, like: Array) -> list[Array]:
        """Return the channels of `piece` as the solvers want them, with NaN where it is masked."""
        xp, dtype = arrays.namespace(like), self._precision(like)
        images = [
            arrays.contiguous(arrays.to_like(image, like, dtype)) for image in frame.split(piece)
        ]
        if self.options.linear_light:
            images = [srgb.to_linear(image, self.white) for image in images]
        if mask is None:
            return images
        holes = (arrays.to_like(part, like, xp.bool) for part in frame.split(mask))
        return [
            xp.where(hole, xp.full_like(x, math.nan), x)
            for x, hole in zip(images, holes, strict=True)
        ]

    def _restore(
        self, images: list[Array], found: Survey, progress: Progress
    ) -> tuple[list[Array], Tally]:
        options = self.options
        reach = tuple(np.max([c.kernel.values.shape for c in found.channels], axis=0).tolist())
        grid = scene_shape(tuple(images[0].shape), reach, options.boundary)
        observations = (
            Observation(*pair, grid, options) for pair in zip(images, found.channels, strict=True)
        )
        if options.in_passes and found.color and not all(c.points for c in found.channels):
            return highlights.restore(list(observations), options, progress)
        restored, tallies = [], []
        for done, observation in enumerate(observations):

            def report(share: float, done: int = done) -> None:
                progress((done + share) / len(images))

            if not options.in_passes:
                image, tally = long_solve.restore(observation, options, report)
            elif observation.channel.points:
                image, tally = points.restore(observation, options, report)
            else:
                (image,), tally = highlights.restore([observation], options, report)
            restored.append(image)
            tallies.append(tally)
        return restored, merged(tallies)
