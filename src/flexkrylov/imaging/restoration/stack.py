"""Small frames and channels along a first axis, so that one set of launches restores them all.

Each is measured and set up by itself, and keeps its own noise, floor and outliers. Those in a stack
share their passes and their Krylov coefficients, as the parts of one image do.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array
from ..measurement.survey import Survey
from ..options import Options
from . import tile
from .convergence import TOO_ROUGH, Convergence, merged, unreported
from .observation import Observation
from .splitting import passes
from .tile import Group, channel_groups
from .weights import Weights

#: Groups share a stack if their signal-to-noise ratios are within this factor.
ALIKE = 1.3


def stacked(members: Sequence[Observation], units: list[float], like: Array) -> Observation:
    """Return `members` along a first axis, each in its own unit, on the device of `like`."""
    first, scene, pairs = members[0], members[0].scene, list(zip(members, units, strict=True))

    def stack(parts: Sequence[Array], shape: tuple[int, ...], default: Any = None) -> Array:
        if all(part is None for part in parts):
            return None
        whole = np.stack([np.broadcast_to(default if x is None else x, shape) for x in parts])
        return arrays.to_like(
            whole, like, arrays.namespace(like).bool if default is False else None
        )

    sigma = float(np.mean([o.channel.noise.sigma / unit for o, unit in pairs]))
    contrast = float(np.mean([o.channel.contrast / unit for o, unit in pairs]))
    return Observation(
        stack([o.data / unit for o, unit in pairs], scene.shape),
        replace(first.channel, noise=replace(first.channel.noise, sigma=sigma), contrast=contrast),
        scene,
        Weights(
            holes=stack([o.weights.holes for o in members], scene.shape, False),
            clipped=stack([o.weights.clipped for o in members], scene.shape, False),
            variance=stack([o.weights.variance for o in members], scene.grid, 1.0),
            leeway=stack([o.weights.leeway for o in members], scene.grid, 0.0),
            count=sum(o.weights.count for o in members),
        ),
        stack([o.floor / unit for o, unit in pairs], scene.grid),
    )


def restore(
    frames: Sequence[tuple[list[np.ndarray], Survey]], options: Options, like: Array
) -> list[tuple[list[np.ndarray], Convergence]]:
    """Return what `tile.restore` would for each of `frames`, which are and stay on the host."""
    groups = [
        [Group(images, numbers, found, options) for numbers in channel_groups(found, options)]
        for images, found in frames
    ]
    whole = tuple(slice(0, n) for n in frames[0][0][0].shape)
    done: dict[Group, tuple[list[np.ndarray], Convergence]] = {}
    for alike in _sorted_out([group for some in groups for group in some]):
        units = [float(np.mean([o.channel.noise.sigma for o in g.observations])) for g in alike]
        channels = zip(*(group.observations for group in alike), strict=True)
        scenes, shared = passes.restore([stacked(some, units, like) for some in channels], options)
        by_group = zip(*map(arrays.to_host, scenes), strict=True)
        for group, unit, own in zip(alike, units, by_group, strict=True):
            pairs = zip(group.observations, own, strict=True)
            results, record = [passes.finished(unit * x, o) for o, x in pairs], replace(shared)
            record.roughening = group.roughening(results)
            done[group] = group.finished(results, record, whole), record
    outcomes = []
    for (images, found), some in zip(frames, groups, strict=True):
        record = merged([done[group][1] for group in some])
        outcomes.append(([x for group in some for x in done[group][0]], record))
        if record.roughening > TOO_ROUGH:  # By itself, it can be restored more mildly.
            outcomes[-1] = tile.restore(images, found, options, unreported, whole)
    return outcomes


def _sorted_out(groups: Sequence[Group]) -> list[list[Group]]:
    """Return the groups of each stack."""
    stacks, least = defaultdict[object, list[list[Group]]](list), dict[object, float]()
    for group in sorted(groups, key=lambda group: passes.signal_to_noise(group.observations)):
        kind = tuple(o.scene for o in group.observations)
        if (snr := passes.signal_to_noise(group.observations)) > ALIKE * least.get(kind, -math.inf):
            stacks[kind].append([])
            least[kind] = snr
        stacks[kind][-1].append(group)
    return [alike for some in stacks.values() for alike in some]
