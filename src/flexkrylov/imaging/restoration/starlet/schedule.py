"""The scales that follow from the PSF's width, and the passes of each quality."""

from __future__ import annotations

import functools
import math
import statistics
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ....regularizers.starlet import Gaps, Weighing
from ...measurement.survey import Channel
from ..constants import STARLET

#: The most steps of the solver in each pass.
QUALITIES = {"fast": (2, 1), "balanced": (3, 3, 2, 2, 2, 1), "best": (4,) * 10}
#: In a volume a pass costs more beside the FFTs, and gains less.
VOLUME_QUALITIES = QUALITIES | {"balanced": (3, 3, 3, 1), "best": (4,) * 7}
#: A PSF with less than this FWHM, in pixels, hardly ties them together.
TIED = 1.4


class Freedom(NamedTuple):
    """The terms of D in one pass. `Starlet` explains them, and those of `Pass`."""

    even: float
    bright: float
    brighter: float
    glow: float
    hold: float
    free: float
    most: float


class Pass(NamedTuple):
    """A data step, and the shrinkage that follows it."""

    freedom: Freedom
    steps: int
    momentum: float
    threshold: float
    level: float
    shares: Weighing
    slope: float
    #: The share of the passes that come before it.
    done: float


def constant(name: str, ndim: int, share: float = 0.0) -> float:
    """Return one of `STARLET` for `ndim` axes, when this `share` of the passes has been made."""
    table = vars(STARLET)
    first, last = (table.get(f"{end}_{name}") or table[name] for end in ("first", "last"))
    factor = table.get(f"{('signal', 'image', 'volume')[ndim - 1]}_{name}", 1)
    return float(first * (last / first) ** share * factor)


def passes(quality: str, ndim: int, channel: Channel) -> Iterator[Pass]:
    """Yield the passes for a scene with `ndim` axes."""
    c, budgets = STARLET, (VOLUME_QUALITIES if ndim == 3 else QUALITIES)[quality]
    count = len(budgets)
    pace = count / 6
    diffuseness = 1 / math.sqrt(1 + c.diffuse * float((channel.kernel.values**2).sum()))
    momentum = c.momentum + c.added_momentum * diffuseness * channel.points**2
    for done, steps in enumerate(budgets):
        now = functools.partial(constant, ndim=ndim, share=done / (count - 1))
        yield Pass(
            freedom=Freedom(
                even=now("even") * pace**-c.even_pace,
                bright=now("bright"),
                brighter=now("brighter"),
                glow=now("glow"),
                hold=now("hold"),
                free=c.free,
                most=now("most"),
            ),
            steps=steps,
            momentum=momentum,
            threshold=now("threshold") * pace ** now("threshold_pace"),
            level=now("level"),
            shares=Weighing(now("dark"), now("parent")),
            slope=now("slope"),
            done=done / count,
        )


def levels_for(fwhm: Sequence[float]) -> list[Gaps]:
    """Return the gaps of each level, up to twice the PSF's median width, or once in a volume.

    They are alike on all the axes along which the PSF ties neighbours together. Along another, the
    scene may change from pixel to pixel, and that would hide the noise in the finest bands. So such
    an axis joins a level later for each time that the PSF is twice as wide along another.
    """
    widths = [max(width, 1) for width in fwhm if width] or [1.0]
    count = round(math.log2(statistics.median(widths))) + 2 - (len(widths) > 2)
    delays = [round(math.log2(max(widths) / max(w, 1))) if w < TIED else 0 for w in fwhm]
    return [tuple(2**level >> delay for delay in delays) for level in range(max(count, 3))]
