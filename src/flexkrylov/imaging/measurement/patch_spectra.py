"""The noise and the contrast of a blurred image, from the spectra of its patches.

The model is P(ω) = contrast² |H(ω)|² / |ω|² + noise². The noise is measured at every frequency
that the PSF has emptied, not just the highest. That finds noise which JPEG or interpolation has
made smooth, and it counts as noise whatever else this PSF cannot have produced.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

#: A frequency counts as empty where the model's signal is below this share of what is there.
MAX_SIGNAL_SHARE = 0.1
#: At least this share of the frequencies is used, even if the PSF empties none.
MIN_EMPTY_SHARE = 0.08
#: The model overstates the signal left at the empty frequencies, so only this share of it is
#: subtracted; it rises to all of it for a PSF so slight that it passes a sixth of their power.
LEFT_SHARE = 0.15
#: That subtraction leaves at least this share of the variance.
MIN_NOISE_SHARE = 0.02
#: The lowest frequencies, in cycles a patch, hold the patch's slope and are left out.
LOWEST_FREQUENCY = 1.9


@dataclass(frozen=True)
class Levels:
    """What the spectra tell, in the units of the pixels."""

    #: The standard deviation of the noise.
    noise: float
    #: The same at the emptiest frequencies alone.
    finest_noise: float
    #: The RMS difference between neighbouring pixels of the sharp image.
    contrast: float
    #: The same in a typical patch, which a few bright objects do not raise.
    typical_contrast: float
    #: The share of the power that the PSF removes where the noise was measured. Near 0 there is
    #: no telling noise from detail, but no noise is amplified either, so none is assumed.
    removed: float


def laplacian(shape: tuple[int, ...]) -> list[np.ndarray]:
    """Return |ω|² of the finite differences on a half spectrum, as a broadcastable term an axis."""
    frequencies = [*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1])]
    return [2 - 2 * np.cos(2 * np.pi * f) for f in np.ix_(*frequencies)]


def power_on(psf: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return |H|² on the half spectrum of `shape`, which may be smaller than the PSF."""
    wrapped = np.zeros(shape)
    np.add.at(
        wrapped, np.ix_(*(np.arange(k) % n for k, n in zip(psf.shape, shape, strict=True))), psf
    )
    return np.asarray(abs(np.fft.rfftn(wrapped)) ** 2)


def measure(patches: np.ndarray, psf: np.ndarray) -> Levels:
    """Measure `patches`, stacked along the first axis, of an image that `psf` has blurred."""
    shape, axes = patches.shape[1:], tuple(range(1, patches.ndim))
    window = functools.reduce(np.multiply.outer, (np.hanning(n + 2)[1:-1] for n in shape))
    window /= np.linalg.norm(window)
    centered = patches - patches.mean(axis=axes, keepdims=True)
    cycles = sum(term * n**2 for term, n in zip(laplacian(shape), shape, strict=True)) ** 0.5
    usable = cycles >= min(2 * np.pi * LOWEST_FREQUENCY * 0.9, cycles.max())
    power = (abs(np.fft.rfftn(centered * window, axes=axes)) ** 2)[:, usable]
    signal, roughness = (
        _signal_shape(psf, window)[usable],
        np.asarray(sum(laplacian(shape)))[usable],
    )
    # The median passes over the patches with strong edges. Power is exponentially distributed.
    typical = np.median(power, axis=0) / math.log(2) if len(power) > 2 else power.mean(axis=0)

    empty = signal <= np.quantile(signal, MIN_EMPTY_SHARE)
    finest = float(typical[empty].mean())

    def contrast(spectrum: np.ndarray, floor: float) -> float:
        weights = np.sqrt(roughness) * (signal > 0.01 * signal.max())
        return float(max(weights @ (spectrum - floor), 0) / (weights @ signal or 1.0))

    empty |= contrast(typical, finest) * signal < MAX_SIGNAL_SHARE * typical
    noise = float(typical[empty].mean())
    passed = min(float(power_on(psf, shape)[usable][empty].mean()), 1.0)
    left = contrast(typical, noise) * signal[empty].mean()
    noise = (1 - passed) * max(
        noise - min(LEFT_SHARE + 5 * passed, 1) * left, MIN_NOISE_SHARE * noise
    )
    return Levels(
        noise=math.sqrt(noise),
        finest_noise=math.sqrt(finest),
        contrast=math.sqrt(contrast(power.mean(axis=0), noise)),
        typical_contrast=math.sqrt(contrast(typical, noise)),
        removed=1 - passed,
    )


def _signal_shape(psf: np.ndarray, window: np.ndarray) -> np.ndarray:
    """Return |H|² / |ω|² as a patch under `window` shows it."""
    shape, axes = window.shape, tuple(range(window.ndim))
    fine = tuple(2 * n if n > 1 else 1 for n in shape)
    roughness = sum(laplacian(fine))
    spectrum = power_on(psf, fine) / np.where(roughness > 0, roughness, np.inf)
    # Windowing multiplies the autocorrelation by that of the window.
    taper = np.fft.irfftn(abs(np.fft.rfftn(window, fine, axes)) ** 2, fine, axes)
    smeared = np.fft.rfftn(np.fft.irfftn(spectrum, fine, axes) * taper).real
    return np.asarray(abs(smeared[(slice(None, None, 2),) * len(shape)]))
