"""One tile, from its pixels to its restored ones."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array
from ..measurement.misfit import TrialFit
from ..measurement.sampling import Box
from ..measurement.survey import Channel, Survey
from ..options import Options
from . import check, flicker, highlights, outliers
from .convergence import TOO_ROUGH, Convergence, Progress, merged, unreported
from .krylov import solve
from .observation import Observation
from .scene import Scene, scene_shape
from .splitting import passes
from .splitting.schedule import Quality

#: The quality at which a PSF is tried.
TRIAL = Quality(1e-2, 1, 2.5, 5, 12)
#: The strengths that are tried in turn, while the result fails its check.
MILDER = (0.4, 0.15)
#: One is taken if it brings the roughening below this. Noise gives way so far, and detail does not.
CALMED = 1.8


class Observed(NamedTuple):
    """An observation, and what was taken out of the image to make it."""

    observation: Observation
    #: Where the image has a border, and its values there; or None.
    border: tuple[Array, Array] | None
    #: The flat indices of the defects.
    defects: np.ndarray
    #: Those of `highlights`, or None.
    sources: Array


class Group:
    """One channel of a tile, or three colours that are restored together."""

    def __init__(
        self, images: Sequence[Array], numbers: Sequence[int], found: Survey, options: Options
    ) -> None:
        kernels = [c.kernel for c in found.channels]
        grid = scene_shape(tuple(images[0].shape), kernels, options.boundary)
        self._observed = [observe(images[n], found.channels[n], grid, options) for n in numbers]
        self.observations = [part.observation for part in self._observed]

    def roughening(self, results: Sequence[Array]) -> float:
        """Return the figure of `check`, for the one channel or for green."""
        o = self.observations[middle := len(results) // 2]
        return check.roughening(o.data, results[middle], o.channel)

    def finished(
        self, results: Sequence[Array], convergence: Convergence, counted: Box
    ) -> list[Array]:
        """Put sources and borders back, and add to `convergence` what was left out in `counted`."""
        images = []
        for result, (_, border, places, sources) in zip(results, self._observed, strict=True):
            xp, indices = arrays.namespace(result), np.unravel_index(places, result.shape)
            inside = [(p.start <= i) & (i < p.stop) for i, p in zip(indices, counted, strict=True)]
            convergence.defects += int(np.all(inside, axis=0).sum())
            if sources is not None:
                result = xp.maximum(result, sources)
            if border is not None:
                convergence.border += int(xp.count_nonzero(border[0][counted]))
                result = xp.where(*border, result)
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
        results, record = _attempt(group, options, report)
        for milder in _milder(options) if record.roughening > TOO_ROUGH else ():
            if (other := _attempt(group, milder, unreported))[1].roughening < CALMED:
                results, record = other
                break
        restored += group.finished(results, record, counted)
        records.append(record)
    return restored, merged(records)


def _milder(options: Options) -> list[Options]:
    """Return what to fall back on; nothing, if the user has said how far to go."""
    said = (options.noise, options.psf_error, options.regularization)
    if options.strength != 1 or any(value is not None for value in said):
        return []
    return [replace(options, strength=strength) for strength in MILDER]


def _attempt(group: Group, options: Options, progress: Progress) -> tuple[list[Array], Convergence]:
    if options.splits:
        scenes, record = passes.restore(group.observations, options, progress)
        results = list(map(passes.finished, scenes, group.observations))
    else:
        result, record = solve.restore(group.observations[0], options, progress)
        results = [result]
    record.roughening = group.roughening(results)
    return results, record


def trial_fit(image: np.ndarray, channel: Channel) -> TrialFit:
    """Restore `image` quickly, for the measurement of the PSF's misfit."""
    # With no floor, which makes the fit slow to converge and says nothing about the PSF.
    options, channel = Options(nonnegative=False), replace(channel, nonnegative=False)
    grid = scene_shape(image.shape, [channel.kernel], options.boundary)
    o = observe(image, channel, grid, options).observation
    (x,), _ = passes.restore([o], options, quality=TRIAL)
    residual = (o.data - o.scene.blurred(x)) / channel.noise.sigma
    known = np.isfinite(image) & (image < channel.noise.saturation)
    known &= True if o.weights.holes is None else ~o.weights.holes
    if o.weights.variance is not None:
        residual /= np.sqrt(o.scene.crop(o.weights.variance))
    return TrialFit(x, residual, known)


def observe(image: Array, channel: Channel, grid: tuple[int, ...], options: Options) -> Observed:
    """Return the observation of `image`, without what the model of blur and noise cannot hold."""
    xp, scene = (
        arrays.namespace(image),
        Scene(tuple(image.shape), grid, options.boundary, channel.kernel),
    )
    border = None
    if (outside := outliers.border(image, channel)) is not None:
        # The pixels beside it may have been interpolated between it and the image.
        border = outside, image
        image = xp.where(outliers.widened(outside), xp.full_like(image, math.nan), image)
    image = flicker.steadied(highlights.evened(image, channel), channel.kernel)
    places = outliers.defects(image, channel)
    if len(places):
        image = xp.where(arrays.flags_at(places, image), xp.full_like(image, math.nan), image)
    image, sources = highlights.separated(image, channel, scene) or (image, None)
    return Observed(Observation.of(image, channel, scene, options), border, places, sources)
