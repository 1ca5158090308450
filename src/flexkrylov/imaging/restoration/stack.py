"""Small frames and channels along a first axis, so that one set of launches restores them all.

Each is measured and set up by itself, and keeps its own noise, floor and outliers. Those in a stack
share their passes and their Krylov coefficients, as the parts of one image do.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.subsets import Subset
from ..measurement.survey import Survey
from ..options import Options
from . import passes
from .annealing import QUALITIES
from .history import History, merged
from .observation import Observation
from .tile import Group, channel_groups

#: Groups share a stack if their clarities are within this factor.
ALIKE = 1.3


class Stack(Observation):
    """Observations of one shape and PSF, each in a unit of its own, on the device of `like`."""

    def __init__(self, members: Sequence[Observation], units: np.ndarray, like: Array) -> None:
        first, self._xp = members[0], arrays.namespace(like)
        self.grid, self.shape, self._boundary = first.grid, first.shape, "unknown"
        sigmas, contrasts = np.transpose([(o.channel.sigma, o.channel.contrast) for o in members])
        sigma, contrast = (float(np.mean(x / units)) for x in (sigmas, contrasts))
        self.channel = replace(first.channel, sigma=sigma, contrast=contrast)
        self.known = sum(o.known for o in members)

        def stacked(parts: Sequence[Array], dtype: object = like.dtype) -> Array:
            scenes = np.stack([np.broadcast_to(part, self.grid) for part in parts])
            return arrays.to_like(scenes, like, dtype)

        pairs = list(zip(members, units.tolist(), strict=True))
        self.data = stacked([o.extended(o.data) / unit for o, unit in pairs])
        self.floor = stacked([o.floor / unit for o, unit in pairs])
        self.variance = self.saturated = None
        if any(o.variance is not None for o in members):
            self.variance = stacked([1.0 if o.variance is None else o.variance for o in members])
        if any(o.saturated is not None for o in members):
            flags = [o.saturated is not None and o.padded(o.saturated) for o in members]
            self.saturated = stacked(flags, self._xp.bool)
        missing = [(subset := o.missing()).spread(np.ones(subset.size, bool)) for o in members]
        self._missing = Subset.at(np.flatnonzero(missing), tuple(self.data.shape), like)

    def missing(self) -> Subset:
        return self._missing

    def extended(self, image: Array) -> Array:
        return image

    def padded(self, flags: Array) -> Array:
        return flags

    def finished(self, scene: Array) -> Array:
        return scene  # Each member finishes its own.


def restore(
    frames: Sequence[tuple[list[np.ndarray], Survey]], options: Options, like: Array
) -> list[tuple[list[np.ndarray], History]]:
    """Return what `tile.restore` would for each of `frames`, which are and stay on the host."""
    groups = [
        [Group(images, channels, found, options) for channels in channel_groups(found, options)]
        for images, found in frames
    ]
    done: dict[Group, tuple[list[np.ndarray], History]] = {}
    for alike in _sorted_out([group for some in groups for group in some]):
        units = np.array([np.mean([o.channel.sigma for o in g.observations]) for g in alike])
        channels = zip(*(group.observations for group in alike), strict=True)
        stacks = [Stack(members, units, like) for members in channels]
        scenes, shared = passes.restore(stacks, options, QUALITIES[options.quality], float)
        by_group = zip(*map(arrays.to_host, scenes), strict=True)
        for group, unit, own in zip(alike, units.tolist(), by_group, strict=True):
            pairs = zip(group.observations, own, strict=True)
            results, history = [o.crop(o.finished(unit * x)) for o, x in pairs], replace(shared)
            whole = tuple(slice(0, n) for n in results[0].shape)
            done[group] = group.finished(results, history, whole), history
    return [
        ([x for group in some for x in done[group][0]], merged([done[group][1] for group in some]))
        for some in groups
    ]


def _sorted_out(groups: Sequence[Group]) -> list[list[Group]]:
    """Return the groups of each stack."""
    stacks, least = defaultdict[object, list[list[Group]]](list), dict[object, float]()
    for group in sorted(groups, key=lambda group: passes.clarity(group.observations)):
        kind = tuple((o.channel.kernel, o.grid) for o in group.observations)
        if (clarity := passes.clarity(group.observations)) > ALIKE * least.get(kind, -math.inf):
            stacks[kind].append([])
            least[kind] = clarity
        stacks[kind][-1].append(group)
    return [alike for some in stacks.values() for alike in some]
