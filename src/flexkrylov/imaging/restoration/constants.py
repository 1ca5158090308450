"""The constants of the wavelet prior, which `bench/quality/fit.py` fits. All are pure numbers.

σ is the error of a typical pixel, and the SNR is the image's contrast over σ.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass
class Constants:
    """They are the same for every quality."""

    # The variance V.
    #: How much of the typical contrast, and of the local detail, the PSF's error is a share of.
    even_error: float = 1.26
    local_error: float = 2.48
    #: The error of the light that the sources above white are found to give, as a share of it.
    source_error: float = 0.14

    # The prior variance D.
    #: Its even part is (threshold / σ)² / `damping`. In early passes it is less, by this power of
    #: their threshold over the last; and `first_damping` halves with each pass.
    damping: float = 1.77
    damping_power: float = 0.369
    first_damping: float = 0.0203
    #: Where V is very large, V / D grows with this power of it.
    weight_power: float = 0.65
    #: Where the scene has risen far above the image, it is up to 1 + `growth` times that; with this
    #: power of the scene's sharpness.
    growth: float = 0.6
    growth_power: float = 4.05
    #: A pass starts this much further on, along the change that the last one made.
    momentum: float = 0.849
    #: The same for the errors that complete the image, over that; and for the sources.
    error_momentum: float = 0.98
    source_momentum: float = 1.13

    # The shrinkage.
    #: The threshold of the first pass, over the contrast.
    first_threshold: float = 5.17
    #: That of the last, over σ, at an SNR of 1; and the power of the SNR with which it grows.
    last_threshold: float = 1.99
    threshold_power: float = 0.188
    #: The last pass has a threshold this much higher, since no later one cleans up after it.
    finish: float = 1.22
    #: The thresholds of the two frames, relative to the pass's.
    edges: float = 0.741
    texture: float = 0.992
    #: The last pass on the edges has one more level, with this share of its threshold. It calms a
    #: sky, whose noise would count as a faint star's light.
    coarsest: float = 0.565
    #: A band's threshold follows this power of the noise that the data step lets into it.
    band_power: float = 0.548
    #: And all follow this power of V.
    local_threshold: float = 0.45
    #: And this power of D over its even part.
    excess_threshold: float = 0.593
    #: With one axis and with three, the factors of the two frames.
    signal_edges: float = 1.86
    signal_texture: float = 0.809
    volume_edges: float = 0.662
    volume_texture: float = 1.39
    #: The threshold in the differences between colours, and the share of the brightness's energy
    #: that counts for them, since they have the same edges.
    chroma: float = 1.41
    shared_edges: float = 0.0399
    #: Below this sharpness a scene is partly smooth, and loses the frequencies at which the PSF
    #: passes less than `soft_cut` times the damping, over its share of that sharpness.
    soft: float = 0.42
    soft_cut: float = 0.0372
    #: The first threshold follows this power of the sharpness.
    soft_first: float = 0.553
    #: The texture's grows by up to this share as the sharpness falls from twice `soft` to `soft`.
    soft_texture: float = 0.45

    # The powers of the number of passes, over 10, that the following go with. What the momentum
    # lacks of 1 and the edges' threshold fall with them.
    damping_pace: float = 0.1
    momentum_pace: float = 0.32
    texture_pace: float = 0.0771
    edges_pace: float = 0.104

    # The lower bound.
    #: It lies this many σ below a flat background: cutting off the noise would add light.
    clearance: float = 0.459
    #: It lies below where the photon noise would vanish by this share of the typical light.
    gain_doubt: float = 0.2
    #: A dip in the image, as a share s of its range, may hide one 1 + s times this as deep.
    hidden_dips: float = 42.9
    #: Extended light, as a share s of the range, may hide a dip of s³ times this of the range.
    under_light: float = 19.3
    #: From this skew on, the detail is points. Below it, dark detail may hide: this many times the
    #: size of the detail, times the square of the skew's shortfall.
    point_skew: float = 0.843
    hidden_detail: float = 900.0


WAVELET = Constants()
