"""The constants of each prior, which `bench/quality/fit.py` fits. All are pure numbers.

σ is the error of a typical pixel, and the SNR is the image's contrast over σ.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass
class Wavelet:
    """Those of the wavelet prior. They are the same for every quality."""

    # The variance V.
    #: How much of the typical contrast, and of the local detail, the PSF's error is a share of.
    even_error: float = 1.15
    local_error: float = 2.2
    #: The error of the light that the sources above white are found to give, as a share of it.
    source_error: float = 0.4

    # The prior variance D.
    #: Its even part is (threshold / σ)² / `damping`. In early passes it is less, by this power of
    #: their threshold over the last, but not for points.
    damping: float = 2.2
    damping_power: float = 0.342
    #: Where V is very large, V / D grows with this power of it.
    weight_power: float = 0.634
    #: Where the scene has risen far above the image, it is up to 1 + `growth` times that.
    growth: float = 0.6
    #: A pass starts this much further on, along the change that the last one made.
    momentum: float = 0.83
    #: The same for the sources.
    source_momentum: float = 1.12

    # The shrinkage.
    #: The threshold of the first pass, over the contrast.
    first_threshold: float = 4.0
    #: That of the last, over σ, at an SNR of 1; and the power of the SNR with which it grows.
    last_threshold: float = 1.9
    threshold_power: float = 0.173
    #: The threshold of the edges over that of the texture.
    edges: float = 0.7
    #: An edge keeps its height if that is far above the threshold over this: at the finest level,
    #: and at the others, where shrinking it would blur it.
    fine_firmness: float = 0.025
    coarse_firmness: float = 0.2
    #: A signal has no neighbouring line to tell a slope from a stair. So there both fall, as a
    #: Gaussian of this width, with its skew: that of steps is 0, and that of lines is not.
    signal_skew: float = 0.2
    #: The last pass on the edges has one more level, with this share of its threshold. It calms a
    #: sky, whose noise would count as a faint star's light.
    coarsest: float = 0.571
    #: A band's threshold follows this power of the noise that the data step lets into it.
    band_power: float = 0.46
    #: With one axis and with three, the factors of the thresholds.
    signal_edges: float = 1.5
    volume_edges: float = 0.6
    volume_texture: float = 1.29
    #: The threshold in the differences between colours, and the share of the brightness's energy
    #: that counts for them, since they have the same edges.
    chroma: float = 1.37
    shared_edges: float = 0.04

    # The lower bound.
    #: It lies this many σ below a flat background: cutting off the noise would add light.
    clearance: float = 0.404
    #: A dip in the image, as a share s of its range, may hide one 1 + s times this as deep.
    hidden_dips: float = 41.2
    #: Extended light, as a share s of the range, may hide a dip of s³ times this of the range.
    under_light: float = 19.1
    #: From this skew on, the detail is points. Below it, dark detail may hide: this many times the
    #: size of the detail, times the square of the skew's shortfall.
    point_skew: float = 0.843
    hidden_detail: float = 900.0


WAVELET = Wavelet()


@dataclass
class Starlet:
    """Those of the starlet prior, in units of σ.

    A pair goes geometrically from the first pass to the last. One that begins with `signal` or
    `volume` multiplies its namesake, for a scene with one axis or with three.
    """

    # The variance V.
    #: The least ε₁. It stands for the PSF's error too, which is larger in a volume.
    error: float = 0.022
    volume_error: float = 1.6

    # The prior variance D. It follows E², the square of the light above the background plus `glow`
    # times that of the light above the darkest level.
    glow: float = 0.04
    volume_glow: float = 12.0
    #: D is `even` + `bright` E + `brighter` times the first of those squares.
    first_even: float = 3.8
    last_even: float = 0.072
    first_bright: float = 21.5
    last_bright: float = 3.6
    volume_bright: float = 4.0
    first_brighter: float = 1.0
    last_brighter: float = 0.0005
    volume_brighter: float = 2.0
    #: But it is at most (`free` + the height above the bound)² / `hold`, and `most` times V.
    free: float = 0.15
    first_hold: float = 0.05
    last_hold: float = 0.47
    first_most: float = 1000.0
    last_most: float = 35.0
    volume_most: float = 4.5
    #: A pass starts this much further on, along the change that the last one made.
    momentum: float = 0.47
    #: A data step gets less far under a diffuse PSF. So for points, which have far to go, up to
    #: this is added; over √2 if the PSF spreads one over `diffuse` pixels, which is 1 / Σ h².
    added_momentum: float = 0.86
    diffuse: float = 1000.0

    # The preconditioner.
    #: Its D / V over the tile's mean one; and the |H|² at which it is exact, over the mean |H|².
    typical: float = 0.73
    volume_typical: float = 0.27
    matched: float = 1.1

    # The shrinkage.
    #: A band's noise is `threshold` times D, times this power of the share that a data step lets
    #: into it if D / V is `passed` times `even`. Each coarser level has `level` times as much.
    first_threshold: float = 49.0
    last_threshold: float = 15.0
    signal_threshold: float = 3.73
    volume_threshold: float = 1.9
    band_power: float = 0.96
    passed: float = 5.0
    first_level: float = 0.31
    last_level: float = 0.36
    #: The shares with which a band's negative values, and the next band, count in its energy.
    first_dark: float = 0.2
    last_dark: float = 1.55
    volume_dark: float = 2.0
    first_parent: float = 0.000506
    last_parent: float = 0.21

    # The lower bound.
    #: It lies below the background by `slope` times its rise, `haze` times the light that the PSF's
    #: wings hold, and `depth` times a dip.
    first_slope: float = 0.15
    last_slope: float = 4.7
    haze: float = 8.0
    depth: float = 0.6
    #: By this many σ noise lowers the opening, and the darkest blocks.
    level_bias: float = 0.48
    dark_bias: float = 0.55
    #: The haze at the darkest level, over the spread of the dark parts times the wings' share.
    #: The fit would take less, since layers gain by that. But then haze erases thin membranes.
    veil: float = 4.0

    # The pace is the number of passes over 6. `threshold` grows and `even` falls with these powers.
    threshold_pace: float = 2.6
    volume_threshold_pace: float = 2.2
    even_pace: float = 2.0


STARLET = Starlet()
