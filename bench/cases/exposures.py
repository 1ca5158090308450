"""Seeded skies and cells as instruments record them: from faint to bright, under an inexact PSF.

The target is the scene under a beam of half the PSF's width. Errors are measured after a stretch,
as such pictures are looked at, so that rings and faint things count.
"""

from __future__ import annotations

import itertools
import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal, special

from flexkrylov.imaging.restoration.beam import under_beam

from . import trades
from .generator import SIGNAL, Drawn
from .trades import Random, Shape

PICTURE, VOLUME = (96, 104), (20, 40, 44)
Scenes = dict[str, tuple[Callable[[Random, Shape], np.ndarray], Shape]]
FITTED: Scenes = {
    "stars": (trades.stars, PICTURE),
    "crowds": (trades.crowd, PICTURE),
    "nebulae": (trades.nebula, PICTURE),
    "clusters": (trades.cluster, PICTURE),
    "dust": (trades.dust, PICTURE),
    "cytoskeleton": (trades.cytoskeleton, PICTURE),
    "cells": (trades.cells, PICTURE),
    "spectra": (trades.spectrum, SIGNAL),
    "nuclei": (trades.nuclei, VOLUME),
    "membranes": (trades.membranes, VOLUME),
    "beads": (trades.beads, VOLUME),
}
SET_ASIDE: Scenes = {
    "rings": (trades.vesicles, PICTURE),
    "planets": (trades.planet, PICTURE),
    "pulses": (trades.pulses, SIGNAL),
    "vesicles": (trades.vesicles, VOLUME),
    "layers": (trades.layers, VOLUME),
}


def _psf(fwhm: np.ndarray, wings: float, form: float) -> np.ndarray:
    """Return Moffat's profile or Airy's; in a volume, a confocal spot or a widefield's cone."""
    halves = (10, 12, 12) if len(fwhm) == 3 else (14,) * len(fwhm)
    places = np.ix_(*(np.arange(-h, h + 1) / w for h, w in zip(halves, fwhm, strict=True)))
    squares = sum(t * t for t in places)
    if form < 0.5:
        psf = (1 + 4 * (2 ** (1 / wings) - 1) * squares) ** -(wings + (len(fwhm) - 2) / 2)
    elif len(fwhm) < 3:
        radii = 3.2327 * np.sqrt(squares) + 1e-6
        psf = (special.j1(radii) / radii) ** 2
    else:
        spread = 1 + 4 * places[0] ** 2
        psf = 0.5 ** (4 * (squares - places[0] ** 2) / spread) / spread
    return psf / psf.sum()


@dataclass(frozen=True, eq=False)
class Exposure(Drawn):
    """A case whose `truth` is under a beam."""

    beam: tuple[float, ...] = ()

    @property
    def keywords(self) -> dict[str, object]:
        """What `deblur` is told."""
        return {"quality": self.quality, "prior": "starlet", "resolution": self.beam}

    def under_beam(self, x: np.ndarray) -> np.ndarray:
        """Return `x` at the resolution of the truth."""
        return under_beam(x, self.beam, "unknown")

    def error(self, result: np.ndarray) -> np.ndarray:
        """Return the error of the stretched `result`."""
        return self.stretched(result) - self.stretched(self.truth)


def expose(name: str, seed: int) -> Exposure:
    """Return a case of the kind `name`, in units of its read noise."""
    rng = np.random.default_rng([zlib.crc32(name.encode()), seed, 1])
    draw, shape = (FITTED | SET_ASIDE)[name]
    fwhm = np.full(len(shape), 1.7 * (2.4 if len(shape) == 3 else 4) ** rng.random())
    fwhm[:-2] = rng.uniform(1.6, 4.5)
    wings, form, off = rng.uniform(2.3, 8), rng.random(), rng.uniform(0, 0.08)
    errors = off * (rng.normal() + 0.5 * rng.normal(size=len(shape)))
    true = _psf(fwhm * np.exp(errors), wings * np.exp(2 * off * rng.normal()), form)
    inside = tuple(slice(k // 2, k // 2 + n) for k, n in zip(true.shape, shape, strict=True))
    scenes = (draw(rng, tuple(np.add(shape, true.shape) - 1)) for _ in itertools.count())
    scene = next(scene for scene in scenes if np.ptp(scene[inside]) > 1e-3 * scene.max())
    scene -= np.quantile(scene, 0.01) * rng.uniform(0.7, 1)
    light = signal.fftconvolve(scene, true, "valid")
    contrast = max(np.ptp(np.quantile(light, [0.01, 0.99])), 1e-3 * scene.max())
    brightness = 3 * 200 ** rng.random() / contrast
    light, gain = brightness * light, 10 ** rng.uniform(-2, 0.3)
    variance = 1 + gain * light.clip(0) + (rng.uniform(0, 0.012) * light) ** 2
    noise = np.sqrt(variance) * rng.standard_normal(shape)
    if rng.random() < 0.3:  # It has been resampled.
        noise = ndimage.gaussian_filter(noise, rng.uniform(0.4, 0.65))
    offset, beam = rng.choice([0, 10, 100]), tuple((fwhm / 2).tolist())
    truth = under_beam(offset + brightness * scene, beam, "unknown")
    clips = name == "stars" and rng.random() < 0.2 and np.ptp(light) > 300
    white = offset + light.min() + np.ptp(light) / 3 if clips else np.inf
    image = np.minimum(offset + light + noise, white).astype(np.float32)
    typical = float(np.sqrt(np.quantile(variance, 0.1)))
    return Exposure(
        f"{name} {seed}", truth[inside], image, _psf(fwhm, wings, form), typical, white, beam=beam
    )
