"""One tile, from its pixels to its restored ones."""

from __future__ import annotations

import math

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


def restore(
    images: list[Array], found: Survey, options: Options, progress: Progress, counted: Box
) -> tuple[list[Array], History]:
    """Restore the channels `images`, using up the list; count what is left out in `counted`."""
    grid = scene_shape(tuple(images[0].shape), [c.kernel for c in found.channels], options.boundary)
    together = options.in_passes and found.color
    groups = [found.channels] if together else [(channel,) for channel in found.channels]
    restored, histories = [], []
    for done, channels in enumerate(groups):

        def report(share: float, done: int = done) -> None:
            progress((done + share) / len(groups))

        observations, borders, defects = zip(
            *(observe(images.pop(0), channel, grid, options) for channel in channels), strict=True
        )
        if options.in_passes:
            scenes, history = passes.restore(
                observations, options, QUALITIES[options.quality], report
            )
            results = [o.crop(scene) for o, scene in zip(observations, scenes, strict=True)]
        else:
            result, history = long_solve.restore(observations[0], options, report)
            results = [result]
        for result, border, places in zip(results, borders, defects, strict=True):
            xp, indices = arrays.namespace(result), np.unravel_index(places, result.shape)
            inside = [(p.start <= i) & (i < p.stop) for i, p in zip(indices, counted, strict=True)]
            history.defects += int(np.all(inside, axis=0).sum())
            if border is not None:
                history.border += int(xp.count_nonzero(border[counted]))
            restored.append(
                result if border is None else xp.where(border, xp.zeros_like(result), result)
            )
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
