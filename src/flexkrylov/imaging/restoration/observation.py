"""One channel of one tile, and the variance V of each of its pixels.

V = σ² variance / trust. `variance` is smooth, and follows the light and the detail. `trust` is 0
where a pixel is left out, and near 0 at a defect.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.subsets import Subset
from ...backend.vectors import at_least, at_most
from ...psfs.kernel import CORE
from ..measurement import defects
from ..measurement.noise_model import MOST_EXACT, relative_variance
from ..measurement.patch_spectra import power_on
from ..measurement.sampling import Plane
from ..measurement.survey import Channel
from .constants import WAVELET
from .scene import Scene

#: Holes are first filled from their surroundings, at these scales in pixels, coarsest first.
FILL_SCALES = (36, 6, 1)
#: A PSF that was found in the image suits most of it, so no more of its error than this is even.
MAX_EVEN = 0.08
#: No pixel is trusted more than this many times a typical one.
MAX_TRUST = 4
#: Up to this share of σ², the growth of V is ignored. So a plain photograph has an even V.
NEGLIGIBLE = 0.25


@dataclass(frozen=True, eq=False)
class Observation:
    """All that an algorithm is given. A field is None where it would be the same for all pixels."""

    #: The image, with its holes filled.
    data: Array
    channel: Channel
    scene: Scene
    #: The error of a typical pixel: its noise, and the part of the PSF's error that is even.
    sigma: float
    #: On the scene's grid; and the factor that a map of errors gives to its noise.
    variance: Array
    relative: Array
    trust: Array
    #: How surely each pixel is only a lower bound, from 0 to 1.
    clipped: Array
    #: The flat indices of the hot and dead pixels and the cosmic rays.
    defects: np.ndarray

    @classmethod
    def of(cls, plane: Plane, channel: Channel, scene: Scene) -> Observation:
        """Return the observation of a `plane`."""
        (image, errors), noise, trust, clipped = plane, channel.noise, None, None
        xp, relative = arrays.namespace(image), None
        if not math.isfinite(float(xp.sum(image))):
            trust = arrays.cast(xp.isfinite(image), image.dtype)
            image = _filled(image, trust, scene, channel.level)
        if noise.stated:  # The map's smooth part goes into `variance`, and its spikes into `trust`.
            known = xp.isfinite(plane.image)
            each = xp.where(known, relative_variance(errors, noise.stated), xp.ones_like(image))
            relative = 1 / at_least(scene.smoothed(scene.mirrored(1 / each), 1), 1 / MOST_EXACT**2)
            spikes = at_most(MAX_TRUST * scene.crop(relative) / each, 1.0)
            image = _filled(image, at_most(MAX_TRUST * spikes, 1.0), scene, channel.level)
            trust, errors = spikes if trust is None else trust * spikes, each
        sigma = _sigma(channel)
        places, doubts, mended = defects.find(image, channel, errors if noise.stated else None)
        if len(places):  # V rises by the square of what a pixel has been moved by.
            at = Subset.at(places, scene.shape, image)
            moves = at.spread(arrays.to_like(mended, image) - at.take(image))
            image, trust = (
                image + moves,
                (1 if trust is None else trust) / (1 + (moves / sigma) ** 2),
            )
        if noise.white - noise.soft < channel.high and xp.any(image > noise.white - noise.soft):
            clipped = noise.clipped(image) * (1 if trust is None else trust)
        variance, found = _variance(image, channel, scene, sigma, relative), places[doubts > 0.5]
        return cls(image, channel, scene, sigma, variance, relative, trust, clipped, found)

    def without(self, light: Array) -> Observation:
        """Return the observation with `light` taken off, which is known only roughly."""
        trust = 1 / (1 + at_least(WAVELET.source_error / self.sigma * light - 1, 0.0) ** 2)
        # A clipped pixel less a light that is in doubt is no bound any more, and says nothing.
        clipped = self.clipped * trust
        trust = trust * (1 - self.clipped + clipped) * (1 if self.trust is None else self.trust)
        data = _filled(self.data - light, at_most(16 * trust, 1.0), self.scene, self.channel.level)
        variance = _variance(data, self.channel, self.scene, self.sigma, self.relative)
        return replace(self, data=data, trust=trust, clipped=clipped, variance=variance)


def counted_residual(m: Any, b: Array, Ax: Array, trust: Array, clipped: Array) -> Array:
    """Return trust (b − A x), in a fused formula. A clipped pixel only bounds A x from below."""
    return trust * (b - Ax - clipped * m.minimum(b - Ax, 0.0))


def _sigma(channel: Channel) -> float:
    """Return the error of a typical pixel."""
    noise, psf = channel.noise, channel.kernel.values
    # Noise that the PSF's inverse does not amplify is left as it is.
    amplified = 1.0 if psf.size == 1 else 1 - min(float(power_on(psf, (4,) * psf.ndim).min()), 1)
    error = min(noise.psf_error, MAX_EVEN) if channel.kernel.error else noise.psf_error
    even = WAVELET.even_error * error * channel.typical_contrast
    return math.hypot(
        max(amplified, 1e-6) * math.sqrt(noise.variance(channel.level) + noise.unseen), even
    )


def _variance(data: Array, channel: Channel, scene: Scene, sigma: float, relative: Array) -> Array:
    """Return V / σ² on the grid, before any pixel is left out."""
    noise, error = channel.noise, WAVELET.local_error * channel.noise.psf_error / sigma
    typical = noise.variance(channel.level, sigma)
    growth = noise.variance(channel.high, sigma) - noise.variance(channel.low, sigma)
    if max(growth, (error * (channel.high - channel.low) / 2) ** 2) < NEGLIGIBLE:
        return relative
    # A weight that follows a pixel's own noise takes light away, so few photons are pooled.
    light = scene.smoothed(scene.extended(data), min(math.hypot(1, 2 * noise.gain / sigma), 4))
    width = max(1, *channel.kernel.widths(CORE))
    # Squares would span more than the digits of an FFT.
    detail = scene.smoothed(abs(light - scene.smoothed(light, width)), width / 2)
    change = (noise.variance(light, sigma) - typical) * max(1 - NEGLIGIBLE / (growth or 1.0), 0)
    of_noise = at_least(1 + change, 1 / MAX_TRUST)
    of_noise = of_noise if relative is None else of_noise * relative
    return of_noise + at_least((error * detail) ** 2 - NEGLIGIBLE, 0.0)


def _filled(image: Array, known: Array, scene: Scene, level: float) -> Array:
    """Fill the pixels that are not `known` by normalised convolution, from coarse to fine."""
    xp = arrays.namespace(image)
    image = xp.where(known > 0, image, xp.zeros_like(image))
    deviation = known * (image - level)
    fill = xp.zeros_like(deviation)
    for width in FILL_SCALES:
        total, count = (scene.crop(scene.smoothed(x, width)) for x in (deviation, known))
        fill = (total + 1e-3 * fill) / (count + 1e-3)
    return known * image + (1 - known) * (fill + level)
