"""One tile, from its pixels to its restored ones."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array
from ..measurement.misfit import TrialFit
from ..measurement.sampling import Box
from ..measurement.survey import Channel, Survey
from ..options import Options
from . import outliers
from .convergence import Convergence, Progress, merged
from .krylov import solve
from .observation import Observation
from .scene import Scene, scene_shape
from .splitting import passes
from .splitting.schedule import Quality

#: The quality at which a PSF is tried.
TRIAL = Quality(1e-2, 1, 2.5, 5, 12)


class Group:
    """One channel of a tile, or three colours that are restored together."""

    def __init__(
        self, images: Sequence[Array], numbers: Sequence[int], found: Survey, options: Options
    ) -> None:
        kernels = [c.kernel for c in found.channels]
        grid = scene_shape(tuple(images[0].shape), kernels, options.boundary)
        self.observations, self._borders, self._defects = zip(
            *(observe(images[n], found.channels[n], grid, options) for n in numbers), strict=True
        )

    def finished(
        self, results: Sequence[Array], convergence: Convergence, counted: Box
    ) -> list[Array]:
        """Put the black borders back, and add to `convergence` what was left out in `counted`."""
        images = []
        for result, border, places in zip(results, self._borders, self._defects, strict=True):
            xp, indices = arrays.namespace(result), np.unravel_index(places, result.shape)
            inside = [(p.start <= i) & (i < p.stop) for i, p in zip(indices, counted, strict=True)]
            convergence.defects += int(np.all(inside, axis=0).sum())
            if border is not None:
                convergence.border += int(xp.count_nonzero(border[counted]))
                result = xp.where(border, xp.zeros_like(result), result)
            images.append(result)
        return images


def channel_groups(found: Survey, options: Options) -> list[list[int]]:
    """Return the numbers of the channels in each `Group`."""
    numbers = list(range(len(found.channels)))
    return [numbers] if options.splits and found.color else [[n] for n in numbers]


def restore(
    images: Sequence[Array], found: Survey, options: Options, progress: Progress, counted: Box
) -> tuple[list[Array], Convergence]:
    """Restore the channels `images`, and count what is left out in the part `counted`."""
    groups, restored, records = channel_groups(found, options), [], []
    for done, numbers in enumerate(groups):

        def report(share: float, done: int = done) -> None:
            progress((done + share) / len(groups))

        group = Group(images, numbers, found, options)
        if options.splits:
            scenes, record = passes.restore(group.observations, options, report)
            results = list(map(passes.finished, scenes, group.observations))
        else:
            result, record = solve.restore(group.observations[0], options, report)
            results = [result]
        restored += group.finished(results, record, counted)
        records.append(record)
    return restored, merged(records)


def trial_fit(image: np.ndarray, channel: Channel) -> TrialFit:
    """Restore `image` quickly, for the measurement of the PSF's misfit."""
    # With no floor, which makes the fit slow to converge and says nothing about the PSF.
    options, channel = Options(nonnegative=False), replace(channel, nonnegative=False)
    grid = scene_shape(image.shape, [channel.kernel], options.boundary)
    o = observe(image, channel, grid, options)[0]
    (x,), _ = passes.restore([o], options, quality=TRIAL)
    residual = (o.data - o.scene.blurred(x)) / channel.noise.sigma
    known = np.isfinite(image) & (image < channel.noise.saturation)
    known &= True if o.weights.holes is None else ~o.weights.holes
    if o.weights.variance is not None:
        residual /= np.sqrt(o.scene.crop(o.weights.variance))
    return TrialFit(x, residual, known)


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
    scene = Scene(tuple(image.shape), grid, options.boundary, channel.kernel)
    return Observation.of(image, channel, scene, options), border, places
