"""Frame weighting in the array API standard; `backend.frame_levels` defines it."""

from __future__ import annotations

from collections.abc import Sequence

from ..arrays import Array, Scalar, namespace
from ..frame_levels import Level, Weighting


def weigh(weighting: Weighting, sources: Sequence[Array], unit: Scalar, variance: Array) -> Array:
    xp = namespace(sources[0])
    details = []
    for level, parameters in zip(weighting.levels, weighting.parameters, strict=True):
        bands = [_analyse(level, source) for source in sources]
        sources = [of_source[0] for of_source in bands]
        weighted = []
        for band in range(1, level.bands):
            mixed = zip(weighting.mix, bands, strict=True)
            energy = sum(mix * xp.abs(c[band] / unit) ** 2 for mix, c in mixed if mix)
            weight = _weight(weighting, level, energy, float(parameters[band]), variance)
            weighted.append(weight * bands[0][band])
        details.append(weighted)
    out = weighting.coarse * sources[0]
    for level in reversed(weighting.levels):
        out = _synthesise(level, [out, *details.pop()])
    return out


def _weight(weighting: Weighting, level: Level, energy: Array, p: float, variance: Array) -> Array:
    xp = namespace(energy)
    if not weighting.shrink:
        return p * (xp.sqrt(energy) + weighting.floor)
    for axis, taps in enumerate(level.taps):
        if taps > 1:
            before, after = (xp.roll(energy, s * level.spacing, axis=axis) for s in (1, -1))
            energy = (before + energy + after) / 3
    ratio = energy / (p * p if variance is None else p * p * variance)
    return 1 - 1 / (1 + ratio * ratio)


def _analyse(level: Level, x: Array) -> list[Array]:
    xp, bands = namespace(x), [x]
    for axis, bank in enumerate(level.banks):
        parents, bands = bands, []
        for parent in parents:
            shifted = [xp.roll(parent, -t * level.spacing, axis=axis) for t in range(1, len(bank))]
            bands += [_mix(row, [parent, *shifted]) for row in bank.tolist()]
    return bands


def _synthesise(level: Level, bands: list[Array]) -> Array:
    xp = namespace(bands[0])
    for axis, bank in reversed(list(enumerate(level.banks))):
        children, bands = bands, []
        for first in range(0, len(children), len(bank)):
            out, *parts = (
                _mix(tap, children[first : first + len(bank)]) for tap in bank.T.tolist()
            )
            for t, part in enumerate(parts, 1):
                out += xp.roll(part, t * level.spacing, axis=axis)
            bands.append(out)
    return bands[0]


def _mix(weights: list[float], parts: list[Array]) -> Array:
    out = weights[0] * parts[0]
    for weight, part in zip(weights[1:], parts[1:], strict=True):
        out += weight * part
    return out
