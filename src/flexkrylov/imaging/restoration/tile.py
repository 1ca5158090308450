"""One tile, from its pixels to its restored ones."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array
from ..measurement.sampling import Box
from ..measurement.survey import Channel, Survey
from ..options import Options
from . import long_solve, outliers, passes
from .annealing import QUALITIES
from .history import History, Progress, merged
from .observation import Observation, scene_shape


class Group:
    """One channel of a tile, or three colours that are restored together."""

    def __init__(
        self, images: list[Array], channels: Sequence[Channel], found: Survey, options: Options
    ) -> None:
        """Take an image for each of `channels` off the front of `images`."""
        kernels = [c.kernel for c in found.channels]
        grid = scene_shape(tuple(images[0].shape), kernels, options.boundary)
        self.observations, self._borders, self._defects = zip(
            *(observe(images.pop(0), channel, grid, options) for channel in channels), strict=True
        )

    def finished(self, results: Sequence[Array], history: History, counted: Box) -> list[Array]:
        """Put the black borders back, and add to `history` what was left out in `counted`."""
        images = []
        for result, border, places in zip(results, self._borders, self._defects, strict=True):
            xp, indices = arrays.namespace(result), np.unravel_index(places, result.shape)
            inside = [(p.start <= i) & (i < p.stop) for i, p in zip(indices, counted, strict=True)]
            history.defects += int(np.all(inside, axis=0).sum())
            if border is not None:
                history.border += int(xp.count_nonzero(border[counted]))
                result = xp.where(border, xp.zeros_like(result), result)
            images.append(result)
        return images


def channel_groups(found: Survey, options: Options) -> list[tuple[Channel, ...]]:
    """Return the channels of each `Group`."""
    together = options.in_passes and found.color
    return [found.channels] if together else [(channel,) for channel in found.channels]


def restore(
    images: list[Array], found: Survey, options: Options, progress: Progress, counted: Box
) -> tuple[list[Array], History]:
    """Restore the channels `images`, using up the list; count what is left out in `counted`."""
    groups, restored, histories = channel_groups(found, options), [], []
    for done, channels in enumerate(groups):

        def report(share: float, done: int = done) -> None:
            progress((done + share) / len(groups))

        group = Group(images, channels, found, options)
        if options.in_passes:
            quality = QUALITIES[options.quality]
            scenes, history = passes.restore(group.observations, options, quality, report)
            results = [o.crop(x) for o, x in zip(group.observations, scenes, strict=True)]
        else:
            result, history = long_solve.restore(group.observations[0], options, report)
            results = [result]
        restored += group.finished(results, history, counted)
        histories.append(history)
    return restored, merged(histories)


def observe(
    image: Array, channel: Channel, grid: tuple[int, ...], options: Options
) -> tuple[Observation, Array, np.ndarray]:
    """Return the observation of `image` without its outliers, and its border and defects."""
    xp, border = arrays.namespace(image), outliers.border(image, channel)
    if border is not None:
        # The pixels beside it may have been interpolated between it and the image.
        image = xp.where(outliers.widened(border), xp.full_like(image, math.nan), image)
    places = outliers.defects(image, channel)
    if len(places):
        image = xp.where(arrays.flags_at(places, image), xp.full_like(image, math.nan), image)
    return Observation(image, channel, grid, options), border, places
