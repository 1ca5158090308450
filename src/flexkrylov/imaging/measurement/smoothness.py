"""How far a scene has sharp edges, from the spectrum of its image's gradient.

With n axes, that of a scene with edges falls as ω^(1 − n), which is Porod's law. A smooth scene's
falls faster.
"""

from __future__ import annotations

import math

import numpy as np

from ...psfs.kernel import Kernel
from .patch_spectra import laplacian, power_on

#: The frequencies that are looked at, in radians a pixel.
OCTAVES = 2.0 ** np.arange(-5, 2)
#: The share by which the power of the noise may be off.
NOISE_ERROR = 0.06


def falloff(
    slopes: np.ndarray, window: np.ndarray, kernel: Kernel, noise: float
) -> tuple[float, ...]:
    """Return for each of `OCTAVES` how far the contrast has surely fallen beyond that law; or 1.

    The `slopes` are those of an image with white `noise`, under `window`.
    """
    shape, energy = window.shape, np.sum(window**2)
    roughness = np.ravel(sum(laplacian(shape)))
    power = np.ravel(sum(abs(np.fft.rfftn(slope)) ** 2 for slope in slopes)) / energy
    passed = power_on(kernel.values, shape).ravel() + 1e-12
    passed *= (roughness + 1e-9) ** ((1 - sum(n > 1 for n in shape)) / 2)
    of_noise, squares = noise**2 * roughness, []
    # The first column of a half spectrum has no mirror image, so it counts half.
    counts = np.resize(np.r_[0.5, np.ones(shape[-1] // 2)], len(power))
    for octave in OCTAVES:
        weights = counts * np.maximum(1 - abs(np.log2(roughness / octave**2 + 1e-30) / 2), 0)
        doubt = NOISE_ERROR * weights @ of_noise + 2 * np.linalg.norm(weights * of_noise)
        most = max(weights @ (power - of_noise), 0) + doubt + 1e-12
        squares.append(most / (weights @ passed) if weights.any() else math.nan)
    falls = np.nan_to_num(squares / np.fmax.accumulate(squares), nan=1)
    return tuple(np.sqrt(np.minimum.accumulate(falls)).tolist())
