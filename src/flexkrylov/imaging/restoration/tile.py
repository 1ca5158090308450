"""Tiles, from their pixels to their restored ones."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.compiler.stencils import rank
from ...backend.vectors import scale
from ...solvers.result import StopReason
from ..measurement import gaps
from ..measurement.psf_error import Trial
from ..measurement.sampling import Box, Plane
from ..measurement.survey import Channel, Survey
from ..options import Options
from . import check, flicker, richardson_lucy, sources
from .beam import under_beam
from .convergence import Convergence, Progress, merged
from .krylov import solve
from .observation import Observation
from .scene import Scene, scene_shape
from .splitting import passes
from .starlet import passes as starlet

#: Groups share a stack if their SNRs are within this factor, as those of one scene's frames are.
ALIKE = 1.34
#: By the algorithm, what restores a channel that is in no stack.
ONE_BY_ONE = {
    "splitting": starlet.restore,
    "krylov": solve.restore,
    "richardson-lucy": richardson_lucy.restore,
}


class Tile(NamedTuple):
    """The channels of a tile, with the survey of its frame."""

    planes: Sequence[Plane]
    found: Survey
    #: The part in which pixels that are left out are counted.
    counted: Box

    @property
    def device(self) -> Any:
        """Where it is restored."""
        return arrays.device(self.planes[0].image)


class _Channel:
    """One channel of a tile: its observation, and what was taken out of the image to make it."""

    def __init__(self, tile: Tile, number: int, options: Options) -> None:
        (image, errors), channel = tile.planes[number], tile.found.channels[number]
        shape, kernels = tuple(image.shape), [c.kernel for c in tile.found.channels]
        # The starlet prior and Richardson-Lucy let D follow the scene, up to any source's height.
        apart = options.stacks or options.way == "krylov"
        grid = scene_shape(shape, kernels, options.boundary, tight=not apart)
        self._given, self._counted, self._options = image, tile.counted, options
        self._gap = gaps.find(image, channel.kernel)
        image = gaps.left_out(image, self._gap)
        image = flicker.steadied(image, channel.kernel) if options.steady else image
        channel = (
            starlet.inexact(channel, rank(shape), options)
            if options.prior == "starlet"
            else channel
        )
        o = Observation.of(
            Plane(image, errors), channel, Scene(shape, grid, options.boundary, channel.kernel)
        )
        #: Those of the solver's steps that were taken for the sources.
        self.residuals: list[float] = []
        self._sources = sources.above_white(o, options, self.residuals) if apart else None
        self.observation = o if self._sources is None else o.without(self._sources.light)

    def finished(self, result: Array, shared: Convergence) -> tuple[Array, Convergence]:
        """Return `result` with its sources and gaps, and the record of this channel."""
        xp, o = arrays.namespace(result), self.observation
        spans = zip(np.unravel_index(o.defects, result.shape), self._counted, strict=True)
        inside = np.all([(span.start <= i) & (i < span.stop) for i, span in spans], axis=0)
        record = Convergence(self.residuals + shared.residuals, shared.reason, int(inside.sum()))
        beam = self._options.beam(o.channel.fwhm), o.scene.boundary
        if self._sources is None:
            checked = result = under_beam(result, *beam)
        else:
            checked, result = result, under_beam(self._sources.put_on(result), *beam)
        record.blocks = [check.blocks(o, checked)]
        offset = o.channel.offset if self._options.background is None else self._options.background
        if o.channel.kernel.light != 1:
            result = offset + (result - offset) / o.channel.kernel.light
        elif o.channel.share_seen < check.MOSTLY_SEEN:
            sums = (xp.sum(x[self._counted] - offset) for x in (o.data, result))
            record.light = np.array(arrays.numbers(*sums))
        if self._gap is not None:
            record.border = int(xp.count_nonzero(self._gap[self._counted]))
            result = xp.where(self._gap, self._given, result)
        return result, record


#: One channel, or three colours that are restored together.
_Group = list[_Channel]


def restore(
    tiles: Sequence[Tile], options: Options, progress: Progress, in_stacks: bool = False
) -> list[tuple[list[Array], Convergence]]:
    """Return the restored channels of each of `tiles`, and how it went.

    `in_stacks`, those that are alike share their passes, and so a card's launches.
    """
    channels = [[_Channel(t, n, options) for n in range(len(t.planes))] for t in tiles]
    groups = [
        [some[n] for n in numbers]
        for tile, some in zip(tiles, channels, strict=True)
        for numbers in _together(tile.found, options)
    ]
    stacks = _stacks(groups, in_stacks)
    finished: dict[_Channel, tuple[Array, Convergence]] = {}
    for done, stack in enumerate(stacks):

        def report(share: float, done: int = done) -> None:
            progress((done + share) / len(stacks))

        members, rest = [channel for group in stack for channel in group], options
        if options.max_iterations is not None:
            taken = max(len(channel.residuals) for channel in members)
            rest = replace(options, max_iterations=options.max_iterations - taken)
        if options.splits and _has_nothing_to_undo(members, options):
            results = [scale(1.0, channel.observation.data) for channel in members]
            record = Convergence(reason=StopReason.COMPLETED)
        elif options.stacks:
            observations = [[channel.observation for channel in group] for group in stack]
            results, record = passes.restore(observations, rest, report)
        else:
            result, record = ONE_BY_ONE[options.way](members[0].observation, rest, report)
            results = [result]
        finished |= {c: c.finished(x, record) for c, x in zip(members, results, strict=True)}
    return [
        ([finished[c][0] for c in some], merged([finished[c][1] for c in some]))
        for some in channels
    ]


def trials(pairs: Sequence[tuple[Plane, Channel]], *, steady: bool, in_stacks: bool) -> list[Trial]:
    """Restore some planes quickly, for the measurement of the PSF's error."""
    # With no lower bound, which makes the fit slow to converge and says nothing about the PSF.
    options = Options(prior="wavelet", nonnegative=False, steady=steady)
    tiles = (Tile([plane], Survey((channel,), False), ()) for plane, channel in pairs)
    groups, residuals = [[_Channel(tile, 0, options)] for tile in tiles], dict[Observation, Array]()
    for stack in _stacks(groups, in_stacks):
        members = [channel.observation for (channel,) in stack]
        residuals |= dict(zip(members, passes.tried(members, options), strict=True))
    return [_trial(channel.observation, residuals[channel.observation]) for (channel,) in groups]


def _trial(o: Observation, residual: Array) -> Trial:
    variance = 1.0 if o.variance is None else o.scene.crop(o.variance)
    known = 1.0 if o.trust is None else o.trust
    known = known if o.clipped is None else known * (1 - o.clipped)
    return Trial(o.data, residual / variance**0.5, known, o.channel.contrast)


def _has_nothing_to_undo(members: Sequence[_Channel], options: Options) -> bool:
    """Say whether there is no blur, and no noise has been given to remove."""
    is_sharp = all(member.observation.channel.kernel.psfs.size == 1 for member in members)
    return is_sharp and options.noise is None and not options.noise_is_mapped


def _together(found: Survey, options: Options) -> list[list[int]]:
    """Return the numbers of the channels in each group."""
    numbers = list(range(len(found.channels)))
    return [numbers] if options.stacks and found.color else [[n] for n in numbers]


def _stacks(groups: Sequence[_Group], in_stacks: bool) -> list[list[_Group]]:
    """Return the groups that are restored together: those alike, or each by itself."""
    return _alike(groups) if in_stacks else [[group] for group in groups]


def _alike(groups: Sequence[_Group]) -> list[list[_Group]]:
    """Return the groups of each stack: they share their passes, so their SNRs are close."""

    def snr(group: _Group) -> float:
        return sum(c.observation.channel.contrast / c.observation.sigma for c in group)

    stacks, least = defaultdict[object, list[list[_Group]]](list), dict[object, float]()
    for group in sorted(groups, key=snr):
        kind = tuple(channel.observation.scene for channel in group)
        if snr(group) > ALIKE * least.get(kind, -math.inf):
            stacks[kind].append([])
            least[kind] = snr(group)
        stacks[kind][-1].append(group)
    return [alike for some in stacks.values() for alike in some]
