"""Seeded cases in 1, 2 and 3 axes, over two decades of white and photon noise.

A case depends on its kind and its seed alone, and not on flexkrylov, so every commit is given the
same ones. The constants are fitted on the kinds in `FITTED`, and never on those in `SET_ASIDE`.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from . import trades
from .trades import Random, Shape

SIGNAL, PICTURE, VOLUME = (1000,), (128, 136), (20, 44, 48)
#: The standard deviation of the noise, as a share of the blurred image's range.
LEAST_NOISE, MOST_NOISE = 5e-4, 5e-2


def _gaussian(*widths: float) -> np.ndarray:
    places = np.ix_(*(np.arange(-np.ceil(3.5 * w), np.ceil(3.5 * w) + 1) / w for w in widths))
    return np.exp(-sum(t * t for t in places) / 2)


def _slit(rng: Random) -> np.ndarray:
    """Return the response of an instrument with one axis."""
    if rng.random() < 0.7:
        return _gaussian(10 ** rng.uniform(0.1, 0.9))
    return np.convolve(np.ones(2 * rng.integers(2, 8) + 1), _gaussian(0.7))


def _camera(rng: Random) -> np.ndarray:
    """Return a soft lens, a defocus or a shake."""
    if (choice := rng.random()) < 0.3:
        return _gaussian(*[rng.uniform(0.9, 2.6)] * 2)
    if choice < 0.55:
        return np.clip(rng.uniform(2.5, 6) - np.hypot(*np.mgrid[-6:7, -6:7]), 0, 1)
    path = np.cumsum(np.cumsum(rng.normal(size=(200, 2)), 0) + 5 * rng.normal(size=2), 0)
    path = (path - path.mean(0)) / np.ptp(path, axis=0).max() * rng.uniform(6, 16)
    trail = np.histogram2d(*path.T, 23, [(-11.5, 11.5)] * 2)[0]
    return ndimage.gaussian_filter(trail, rng.uniform(0.35, 0.7))


def _telescope(rng: Random) -> np.ndarray:
    """Return a Gaussian or Moffat's profile."""
    if rng.random() < 0.4:
        return _gaussian(*[rng.uniform(1, 2.5)] * 2)
    radii = np.hypot(*np.mgrid[-12:13, -12:13]) / rng.uniform(2, 4.5)
    return (1 + radii**2) ** -rng.uniform(2.5, 5)


def _microscope(rng: Random) -> np.ndarray:
    """Return a confocal spot, or a widefield's double cone."""
    width = rng.uniform(1, 1.7)
    if rng.random() < 0.6:
        return _gaussian(rng.uniform(1.2, 2.4), width, width)
    z, y, x = np.mgrid[-6:7, -9:10, -9:10]
    variance = width**2 + (rng.uniform(0.5, 0.8) * z) ** 2
    return np.exp(-(x * x + y * y) / variance / 2) / variance


class Kind(NamedTuple):
    """How the scenes of a trade are drawn and observed."""

    scene: Callable[[Random, Shape], np.ndarray]
    shape: Shape
    psf: Callable[[Random], np.ndarray]
    #: The share of its cases that have photon noise.
    photons: float = 0.3
    white: float = np.inf


FITTED = {
    "spectra": Kind(trades.spectrum, SIGNAL, _slit, 0.5),
    "steps": Kind(trades.steps, SIGNAL, _slit),
    "photographs": Kind(trades.photograph, PICTURE, _camera),
    "colour": Kind(trades.colour, (96, 104), _camera),
    "print": Kind(trades.printed, PICTURE, _camera),
    "two levels": Kind(trades.two_levels, PICTURE, _camera),
    "lamps": Kind(trades.lamps, PICTURE, _camera, white=1.0),
    "codes": Kind(trades.codes, PICTURE, _camera),
    "windows": Kind(trades.windows, PICTURE, _camera, white=1.0),
    "puncta": Kind(trades.puncta, PICTURE, _telescope, 0.7),
    "stars": Kind(trades.stars, PICTURE, _telescope, 0.7),
    "nebulae": Kind(trades.nebula, PICTURE, _telescope, 0.7),
    "layers": Kind(trades.layers, VOLUME, _microscope, 0.7),
    "nuclei": Kind(trades.nuclei, VOLUME, _microscope, 0.7),
}
SET_ASIDE = {
    "pulses": Kind(trades.pulses, SIGNAL, _slit),
    "maps": Kind(trades.parcels, PICTURE, _camera),
    "galaxies": Kind(trades.galaxies, PICTURE, _telescope, 0.7),
    "filaments": Kind(trades.filaments, PICTURE, _telescope, 0.7),
    "dust": Kind(trades.dust, PICTURE, _telescope, 0.7),
    "planets": Kind(trades.planet, PICTURE, _telescope, 0.7),
    "vesicles": Kind(trades.vesicles, PICTURE, _telescope, 0.7),
    "membranes": Kind(trades.membranes, VOLUME, _microscope, 0.7),
    "beads": Kind(trades.beads, VOLUME, _microscope, 0.7),
}
KINDS = FITTED | SET_ASIDE


@dataclass(frozen=True, eq=False)
class Drawn:
    """A crop of a larger blurred scene, with its truth."""

    name: str
    truth: np.ndarray
    image: np.ndarray
    psf: np.ndarray
    #: The RMS of the noise, and the value at which the sensor clips.
    noise: float = 0.0
    white: float = np.inf
    quality: str = "balanced"

    @property
    def keywords(self) -> dict[str, object]:
        """What `deblur` is told."""
        is_colour = self.image.ndim > self.psf.ndim
        return {"quality": self.quality, "channel_axis": -1 if is_colour else None}

    def error(self, result: np.ndarray) -> np.ndarray:
        """Return the error of `result`, in which nothing counts above white."""
        return np.minimum(result, self.white) - np.minimum(self.truth, self.white)

    @cached_property
    def _levels(self) -> np.ndarray:
        return np.quantile(self.truth, [0.1, 0.6])

    def stretched(self, x: np.ndarray) -> np.ndarray:
        """Return `x` on a scale that is linear near the background, and logarithmic above it."""
        low, middle = self._levels
        return np.arcsinh((np.minimum(x, self.white) - low) / (4 * self.noise + middle - low))

    def gain(self, result: np.ndarray) -> float:
        """Return by how many dB `result` is nearer to the truth than the image is."""
        before, after = (np.mean(self.error(x) ** 2) for x in (self.image, result))
        return float(10 * np.log10(before / after))


def draw(name: str, seed: int, shape: Shape | None = None) -> Drawn:
    """Return a case of the kind `name`, in float32."""
    kind, rng = KINDS[name], np.random.default_rng([zlib.crc32(name.encode()), seed])
    psf, shape = kind.psf(rng), shape or kind.shape
    psf /= psf.sum()
    scene = kind.scene(rng, tuple(np.add(shape, psf.shape) - 1))
    kernel = psf.reshape(psf.shape + (1,) * (scene.ndim - psf.ndim))
    light = signal.fftconvolve(scene, kernel, "valid", range(psf.ndim)).clip(0)
    seen = np.minimum(light, kind.white)
    noise = np.ptp(seen) * LEAST_NOISE * (MOST_NOISE / LEAST_NOISE) ** rng.random()
    if rng.random() < kind.photons:  # A twentieth of the variance is then the read noise's.
        gain = 0.95 * noise**2 / seen.mean()
        image = gain * rng.poisson(light / gain) + rng.normal(0, noise * 0.05**0.5, light.shape)
    else:
        image = light + rng.normal(0, noise, light.shape)
    truth = scene[*(slice(k // 2, k // 2 + n) for k, n in zip(psf.shape, shape, strict=True))]
    image = np.minimum(image, kind.white).astype(np.float32)
    return Drawn(f"{name} {seed}", truth, image, psf, float(noise), kind.white)


def drawn(kinds: Iterable[str], seeds: Iterable[int]) -> list[Drawn]:
    """Return a case of each of `kinds` for each of `seeds`."""
    return [draw(name, seed) for seed in seeds for name in kinds]


def flawed(case: Drawn, seed: int) -> Drawn:
    """Return `case` with an inexact PSF, smoothed noise or a flat field's error."""
    rng, axes = np.random.default_rng(seed), range(case.psf.ndim)
    if (flaw := seed % 4) == 0:  # The PSF is given too wide or too narrow.
        zoom, middle = (
            rng.choice([-1, 1, 1]) * rng.uniform(0.04, 0.15),
            np.array(case.psf.shape) // 2,
        )
        psf = ndimage.affine_transform(
            case.psf, np.full(len(axes), 1 - zoom), middle * zoom, order=1
        )
        return replace(case, name=f"{case.name}, PSF scaled", psf=psf / psf.sum())
    if flaw == 1:
        blotches = ndimage.gaussian_filter(rng.standard_normal(case.psf.shape), 1)
        psf = case.psf * np.exp(rng.uniform(0.05, 0.2) * blotches / blotches.std())
        return replace(case, name=f"{case.name}, PSF blotched", psf=psf / psf.sum())
    noise = rng.standard_normal(case.image.shape)
    if flaw == 2:
        noise = ndimage.gaussian_filter(noise, rng.uniform(0.5, 0.9), axes=axes)
        noise, name = noise / noise.std() * max(3 * case.noise, 3e-3), "smoothed noise"
    else:
        noise, name = noise * case.image * rng.uniform(0.003, 0.015), "flat field"
    image = np.minimum(case.image + noise * (case.image < case.white), case.white)
    return replace(case, name=f"{case.name}, {name}", image=image.astype(np.float32))
