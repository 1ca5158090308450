"""A test image, and whether two devices give the same answer for it."""

from __future__ import annotations

import numpy as np

from .. import psfs
from ..backend import arrays
from ..backend.arrays import Array
from ..backend.devices import Device
from ..imaging.api import deblur
from ..operators import Blur
from ..problems import shepp_logan

#: The relative difference that rounding can explain after some ten steps.
TOLERANCES = {"float32": 1e-3, "float64": 1e-8}
NOISE = 0.01


def blurred_phantom(side: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a shaken and noisy image with this side, and its PSF."""
    psf, scene = psfs.shake(21 if side > 64 else 7), shepp_logan(side)
    image = Blur(psf, scene.shape, "zero") @ scene.ravel()
    return (image + NOISE * np.random.default_rng(0).standard_normal(image.size)).reshape(
        scene.shape
    ), psf


def difference(x: Array, reference: Array) -> float:
    """Return the relative difference between two results."""
    x, reference = arrays.to_host(x), arrays.to_host(reference).astype(float)
    return float(np.linalg.norm(x - reference) / np.linalg.norm(reference))


def check_device(device: Device) -> float:
    """Deblur in float32 on `device`; return the difference from the CPU's float64."""
    image, psf = blurred_phantom(64)
    return difference(
        deblur(arrays.to_like(image, device.like()), psf).image, deblur(image, psf).image
    )
