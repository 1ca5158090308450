"""The constants of the three qualities.

`bench/tune.py` fitted them, by least squares on the error over photographs, star fields and
volumes, with several kinds of blur and noise from 0.1 to 5 %. They are relative to the image's
own noise and contrast. `passes` says where each enters.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple


class Pass(NamedTuple):
    """A few Krylov steps, and the shrinkage that follows them."""

    steps: int
    #: μ in the Fourier factor: frequencies with |H|² below it are not amplified.
    damping: float
    #: Details smaller than this many times their noise are removed afterwards.
    threshold: float
    #: The next pass starts this much further on, along the change that this one made.
    momentum: float


@dataclass(frozen=True)
class Schedule:
    """All the constants of one quality."""

    #: The taps of each level of the frame that shrinks, and the same for volumes.
    taps: tuple[int, ...]
    volume_taps: tuple[int, ...]
    #: The first has no steps: it is a Wiener filter, which gives the first weights.
    passes: tuple[Pass, ...]
    #: How many more passes may follow while the residual is above the noise and still falling.
    extra_passes: int
    #: Damping and thresholds scale with these powers of noise / contrast.
    damping_power: float = 1.2
    start_power: float = 1.0
    threshold_power: float = -0.1
    #: The damping is μ (1 + tilt |ω|²), since images have less to recover at high frequencies.
    tilt: float = 0.2
    start_tilt: float = 4.0
    #: A band's threshold follows this power of the noise that the PSF's inverse puts into it.
    noise_power: float = 0.5
    #: Each coarser level's thresholds are this many times the one's before.
    level_factor: float = 0.8
    #: The `floor`, `growth` and `coarse` of the `Wavelet` preconditioner.
    floor: float = 0.1
    growth: float = 3.0
    coarse: float = 1.0
    #: Thresholds in brightness and in the two colour differences, relative to a grey image's.
    luma_threshold: float = 1.0
    chroma_threshold: float = 1.5
    #: This share of the brightness's energy counts for the colour differences: they share edges.
    shared_edges: float = 0.05


SCHEDULES = {
    "fast": Schedule((2, 2), (2, 2), (Pass(0, 0.02, 1.5, 0.0), Pass(2, 0.02, 1.5, 0.0)), 2),
    "balanced": Schedule(
        (2, 2),
        (2, 2),
        (
            Pass(0, 0.02, 1.0, 0.0),
            Pass(2, 0.1, 2.0, 1.0),
            Pass(2, 0.03, 2.5, 0.5),
            Pass(2, 0.06, 1.5, 0.0),
        ),
        6,
    ),
    "best": Schedule(
        (3, 2),
        (2, 2),
        (Pass(0, 0.02, 1.0, 0.0), *[Pass(2, 0.06, 2.0, 0.6)] * 7, Pass(2, 0.1, 1.5, 0.0)),
        12,
    ),
}
