"""Observations along a first axis, each in units of its σ, so that one solve restores them all."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ....backend import arrays, pool
from ....backend.arrays import Array
from ....backend.compiler.fusion import fused
from ....backend.vectors import at_least, at_most, multiply, scale
from ....forking import cached_property
from ...options import Options
from ..constants import WAVELET
from ..observation import Observation
from ..scene import Scene
from .floor import floor_of

#: In an array of bounds, this stands for none.
UNBOUNDED = -1e12
#: D follows V up to this many times the noise's variance, and from there on only in part.
EVEN_ENOUGH = 8

#: One channel, or three colours that share their edges.
Group = Sequence[Observation]


@dataclass(frozen=True, eq=False)
class Stack:
    """The fields of `Observation`, on the grid. The first colour of every group comes first."""

    members: list[Observation]
    colours: int
    #: What each member has been divided by: the σ of its group, over the strength.
    units: list[float]
    data: Array
    variance: Array
    #: Each pixel's weight w in the data step, and 0 in the margins; None if all the others are 1.
    weights: Array
    #: How surely each pixel only bounds the blurred scene from below.
    clipped: Array
    floor: Array | float

    @classmethod
    def of(cls, groups: Sequence[Group], options: Options) -> Stack:
        """Return the stack of `groups`, which have one grid."""
        members = [o for colour in zip(*groups, strict=True) for o in colour]
        units = [sigma_of(group) / options.strength for group in groups] * len(groups[0])
        scene, xp = members[0].scene, arrays.namespace(members[0].data)

        def stacked(parts: Sequence[Array], default: float = 0.0) -> Array:
            if all(part is None for part in parts):
                return None
            parts = [default if part is None else part for part in parts]
            parts = [
                arrays.zeros(scene.grid, o.data) + part if isinstance(part, float) else part
                for o, part in zip(members, parts, strict=True)
            ]
            return pool.joined([part[None, ...] for part in parts])

        pairs = list(zip(members, units, strict=True))
        floors = [floor_of(o, options) / unit for o, unit in pairs]
        is_even = all(isinstance(x, float) for x in floors) and len(set(floors)) == 1
        bounds = [None if isinstance(x, float) and x == -math.inf else x for x in floors]
        weights = [_weights(o) for o in members]
        if any(w is not None for w in weights):
            ones = xp.ones_like(members[0].data)
            weights = [scene.padded(ones if w is None else w) for w in weights]
        return cls(
            members,
            len(groups[0]),
            units,
            stacked([scene.extended(scale(1 / unit, o.data)) for o, unit in pairs]),
            stacked([o.variance for o in members], 1.0),
            stacked(weights),
            stacked([None if o.clipped is None else scene.padded(o.clipped) for o in members]),
            floors[0] if is_even else stacked(bounds, UNBOUNDED),
        )

    @property
    def scene(self) -> Scene:
        """The shape, the grid and the boundary, which all the members have."""
        return self.members[0].scene

    @cached_property
    def noise_norm(self) -> float:
        """The norm that the noise has in the pixels that count."""
        return math.sqrt(max(self._total_weight, 1))

    @property
    def margin_share(self) -> float:
        """The share that the margins have of what the PSFs reach."""
        widths = np.max([o.channel.kernel.values.shape for o in self.members], axis=0)
        reached = np.minimum(self.scene.shape + widths - 1, self.scene.grid)
        return 1 - math.prod(self.scene.shape) / math.prod(reached.tolist())

    @property
    def missing_share(self) -> float:
        """The share of the image's weight that is missing."""
        return 1 - self._total_weight / (len(self.members) * math.prod(self.scene.shape))

    @cached_property
    def _total_weight(self) -> float:
        count = len(self.members) * math.prod(self.scene.shape)
        if self.weights is None:
            return count
        return count - float(arrays.namespace(self.weights).sum(1 - self.scene.crop(self.weights)))

    @cached_property
    def snr(self) -> float:
        """The mean contrast, over σ."""
        ratios = (o.channel.contrast / u for o, u in zip(self.members, self.units, strict=True))
        return math.fsum(ratios) / len(self.members)

    @cached_property
    def points(self) -> float:
        """How far the detail is bright points, from 0 to 1."""
        return math.fsum(max(o.channel.skew, 0) ** 2 for o in self.members) / len(self.members)


def _weights(o: Observation) -> Array:
    """Return the weights of the image's pixels, or None.

    As far as the even part of D follows V, V / D stays μ, and the weight 1.
    """
    parts = [] if o.trust is None else [o.trust]
    variance = None if o.variance is None else o.scene.crop(o.variance)
    if o.relative is not None:
        variance = variance / o.scene.crop(o.relative) ** 0.5
    if variance is not None and (gain := o.channel.noise.gain / o.sigma):
        variance = variance / (1 + gain * at_least((o.data - o.channel.level) / o.sigma, 0.0))
    if variance is not None and arrays.namespace(variance).any(variance > EVEN_ENOUGH):
        parts.append(at_most(EVEN_ENOUGH / variance, 1.0) ** WAVELET.weight_power)
    if o.clipped is not None:
        parts.append(_unclipped(o.clipped, o.channel.noise.soft / o.sigma))
    return functools.reduce(multiply, parts) if parts else None


@fused
def _unclipped(m: Any, clipped: Array, softness: float) -> Array:
    return (1 - clipped) / (1 - clipped + m.abs2(clipped * softness))


def sigma_of(group: Group) -> float:
    """Return the σ that the colours of `group` share."""
    return math.fsum(o.sigma for o in group) / len(group)
