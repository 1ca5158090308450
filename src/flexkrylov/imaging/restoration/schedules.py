"""The constants of the three qualities.

`bench/tune.py` fitted them, by least squares on the error over photographs and a
volume, with several kinds of blur and noise from 0.1 to 5 %. They are relative to the image's
own noise and contrast. `passes` says where each enters.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

#: noise / contrast of a photograph with 1 % noise, at which the constants apply as they stand.
REFERENCE_NOISE = 0.04
#: They were fitted within these multiples of it.
NOISE_RANGE = (0.1, 30.0)
#: Below this multiple an image is clean: it has more to recover, and gets more passes.
CLEAN = 0.6


class Pass(NamedTuple):
    """A few Krylov steps, and the shrinkage that follows them."""

    #: μ_k of each step: frequencies with |H|² below it are not amplified.
    dampings: tuple[float, ...]
    #: Details smaller than this many times their noise are removed afterwards.
    threshold: float
    #: The pass starts this much further on, along the change that the last one made.
    momentum: float = 0.0


@dataclass(frozen=True)
class Schedule:
    """All the constants of one quality."""

    #: The taps of each level of the frame that shrinks, and the same for volumes.
    taps: tuple[int, ...]
    volume_taps: tuple[int, ...]
    passes: tuple[Pass, ...]
    #: How many more passes may follow while the residual is above the noise and still falling.
    extra_passes: int
    #: The first pass starts from a Wiener filter with this much penalty on the gradient.
    start_damping: float
    #: That, the dampings and the thresholds scale with these powers of noise / contrast.
    start_power: float
    damping_power: float
    threshold_power: float
    #: The damping is μ (1 + tilt |ω|²), since images have less to recover at high frequencies.
    tilt: float
    #: A band's threshold follows this power of the noise that the PSF's inverse puts into it.
    noise_power: float
    #: Each coarser level's thresholds are this many times the one's before.
    level_factor: float
    #: Thresholds in brightness and in the two colour differences, relative to a grey image's.
    luma_threshold: float
    chroma_threshold: float
    #: This share of the brightness's energy counts for the colour differences: they share edges.
    shared_edges: float


class Quality(NamedTuple):
    """The schedules of one quality."""

    clean: Schedule
    noisy: Schedule


def schedule_for(quality: str, noise: float) -> Schedule:
    """Return the schedule for an image with this noise / contrast, scaled to it."""
    ratio = min(max(noise / REFERENCE_NOISE, NOISE_RANGE[0]), NOISE_RANGE[1])
    schedule = SCHEDULES[quality].clean if ratio < CLEAN else SCHEDULES[quality].noisy
    passes = tuple(
        this._replace(
            dampings=tuple(mu * ratio**schedule.damping_power for mu in this.dampings),
            threshold=this.threshold * ratio**schedule.threshold_power,
        )
        for this in schedule.passes
    )
    start_damping = schedule.start_damping * ratio**schedule.start_power
    return replace(schedule, passes=passes, start_damping=start_damping)


SCHEDULES = {
    "fast": Quality(
        clean=Schedule(
            taps=(2, 2),
            volume_taps=(2, 2),
            passes=(Pass((0.219, 0.00499), 1.99),),
            extra_passes=2,
            start_damping=0.145,
            start_power=-0.265,
            damping_power=0.809,
            threshold_power=-0.212,
            tilt=0.141,
            noise_power=1.07,
            level_factor=0.986,
            luma_threshold=1.02,
            chroma_threshold=1.44,
            shared_edges=0.102,
        ),
        noisy=Schedule(
            taps=(2, 2),
            volume_taps=(2, 2),
            passes=(Pass((0.0834, 0.00192), 4.19),),
            extra_passes=2,
            start_damping=0.27,
            start_power=1.85,
            damping_power=1.54,
            threshold_power=-0.0339,
            tilt=1.59,
            noise_power=0.692,
            level_factor=1.01,
            luma_threshold=0.959,
            chroma_threshold=1.43,
            shared_edges=0.103,
        ),
    ),
    "balanced": Quality(
        clean=Schedule(
            taps=(3, 2),
            volume_taps=(2, 2),
            passes=(
                Pass((2.53, 0.416), 13.0),
                Pass((0.272, 0.108), 13.7, 1.6),
                Pass((0.0655, 0.0481), 10.8, 1.53),
                Pass((0.591, 0.087), 9.81, 0.086),
                Pass((2.36, 0.054), 4.62, 3.28),
            ),
            extra_passes=2,
            start_damping=0.0432,
            start_power=-2.05,
            damping_power=1.25,
            threshold_power=-0.312,
            tilt=0.00758,
            noise_power=0.306,
            level_factor=0.929,
            luma_threshold=1.09,
            chroma_threshold=1.27,
            shared_edges=0.0624,
        ),
        noisy=Schedule(
            taps=(3, 2),
            volume_taps=(2, 2),
            passes=(
                Pass((0.124, 0.0519), 8.5),
                Pass((0.0168, 0.00846), 11.5, 1.6),
                Pass((0.491, 0.0127), 5.45, 0.929),
            ),
            extra_passes=2,
            start_damping=0.328,
            start_power=0.584,
            damping_power=1.12,
            threshold_power=-0.209,
            tilt=0.949,
            noise_power=0.303,
            level_factor=1.13,
            luma_threshold=1.01,
            chroma_threshold=1.12,
            shared_edges=0.027,
        ),
    ),
    "best": Quality(
        clean=Schedule(
            taps=(4, 2),
            volume_taps=(2, 2),
            passes=(
                Pass((5.28, 3.47), 12.2),
                Pass((1.98, 0.744), 5.96, 1.27),
                Pass((1.78, 0.176), 28.0, 1.28),
                Pass((3.74, 0.593), 11.5, 0.869),
                Pass((0.293, 0.217), 6.16, 1.08),
                Pass((0.507, 0.0352), 17.5, 1.43),
                Pass((2.09, 0.372), 8.72, 0.675),
                Pass((0.164, 0.24), 10.4, 0.207),
                Pass((0.533, 0.0445), 8.43, 1.06),
                Pass((1.24, 0.205), 10.7, 0.791),
                Pass((0.884, 0.372), 9.69, 1.18),
                Pass((0.991, 0.363), 8.88, 0.15),
                Pass((0.394, 0.316), 6.98, 1.31),
                Pass((0.92, 0.243), 4.68, 1.01),
            ),
            extra_passes=2,
            start_damping=0.298,
            start_power=-0.869,
            damping_power=1.05,
            threshold_power=-0.293,
            tilt=0.00425,
            noise_power=0.447,
            level_factor=0.754,
            luma_threshold=1.09,
            chroma_threshold=1.27,
            shared_edges=0.0624,
        ),
        noisy=Schedule(
            taps=(4, 3),
            volume_taps=(2, 2),
            passes=(
                Pass((0.12, 0.1), 9.45),
                Pass((0.13, 0.1), 9.19, 0.751),
                Pass((0.141, 0.1), 8.85, 0.748),
                Pass((0.153, 0.1), 8.46, 0.747),
                Pass((0.167, 0.1), 8.06, 0.744),
                Pass((0.182, 0.1), 7.72, 0.744),
                Pass((0.199, 0.1), 7.39, 0.742),
                Pass((0.214, 0.1), 7.09, 0.74),
                Pass((0.233, 0.1), 6.78, 0.738),
                Pass((0.254, 0.1), 6.48, 0.737),
                Pass((0.276, 0.0999), 6.21, 0.735),
                Pass((0.301, 0.0999), 5.94, 0.734),
                Pass((0.326, 0.0998), 5.69, 0.731),
                Pass((0.354, 0.0998), 5.25, 0.729),
            ),
            extra_passes=2,
            start_damping=0.904,
            start_power=0.17,
            damping_power=0.792,
            threshold_power=-0.114,
            tilt=0.753,
            noise_power=0.26,
            level_factor=1.29,
            luma_threshold=1.01,
            chroma_threshold=1.12,
            shared_edges=0.027,
        ),
    ),
}
