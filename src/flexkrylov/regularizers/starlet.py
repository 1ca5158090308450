"""Stencils of the starlet, the isotropic undecimated wavelet (Starck, Fadili and Murtagh, 2007).

Each scale is the one before under the filter (1, 4, 6, 4, 1) / 16, with its taps a gap apart. A
band is the difference of two scales, so the bands and the last scale add up to the image. All is
periodic. A level has a gap for each axis, and leaves one whose gap is 0 as it is.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from ..backend.arrays import Array, Scalar
from ..backend.compiler import stencils

Gaps = tuple[int, ...]


class Weighing(NamedTuple):
    """What counts toward a coefficient's energy, beside its bright neighbours."""

    #: The shares of the energy of its dark neighbours, and of the next coarser band.
    dark: float
    parent: float


def binomial(x: Array, gaps: Gaps, times: int = 1) -> Array:
    """Return `x` under the filter (1, 2, 1) / 4, so many `times`. Twice is the starlet's.

    Unlike an FFT, it keeps the digits of a faint part beside a bright one.
    """
    gaps = _without_flat_axes(gaps, x)
    # A tile with a halo along three axes would be mostly halo.
    for some in [gaps] if len(gaps) < 3 else [gaps[:1], (0, *gaps[1:])]:
        x = stencils.run(_binomial, [x], [], some, times) if any(some) else x
    return x


def shrink_starlet(
    x: Array, variance: Array, levels: Sequence[Gaps], noises: Sequence[float], shares: Weighing
) -> Array:
    """Return `x` with each coefficient scaled by Wiener's e / (e + n). The local mean is kept.

    e is the energy around the coefficient, and n is `variance` times its level's one of `noises`.
    """
    scales = [x]
    for gaps in levels:
        scales.append(binomial(scales[-1], gaps, 2))
    scales.append(result := scales[-1])
    for gaps, noise in reversed(list(zip(levels, noises, strict=True))):
        inputs, numbers = [result, variance, *scales[-3:]], [noise, *shares]
        result = stencils.run(_add_band, inputs, numbers, _without_flat_axes(gaps, x))
        scales.pop()
    return result


def _without_flat_axes(gaps: Gaps, x: Array) -> Gaps:
    return tuple(gap for gap, n in zip(gaps, x.shape, strict=True) if n > 1)


def _binomial(m: Any, inputs: list[Array], _: list[Scalar], gaps: Gaps, times: int) -> Array:
    x, taps = inputs[0], {1: (2, 1), 2: (6, 4, 1)}[times]
    for done, axis in enumerate(axis for axis, gap in enumerate(gaps) if gap):
        (x,) = m.keep(x) if done else (x,)
        total = taps[0] * x
        for k, tap in enumerate(taps[1:], 1):
            before, after = (m.at(x, *stencils.along(axis, s * gaps[axis])) for s in (-k, k))
            total = total + tap * (before + after)
        x = total * 0.25**times
    return x


def _add_band(m: Any, inputs: list[Array], numbers: list[Scalar], gaps: Gaps) -> Array:
    (result, variance, fine, coarse, coarser), (noise, dark, parent) = inputs, numbers
    band = fine - coarse
    own = m.keep(m.abs2(m.maximum(band, 0.0)) + dark * m.abs2(m.minimum(band, 0.0)))
    energy = _binomial(m, own, [], gaps, 1) + parent * m.abs2(coarse - coarser)
    return result + band * (energy / (energy + noise * variance))
