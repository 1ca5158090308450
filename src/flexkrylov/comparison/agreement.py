"""A test image, and whether two devices give the same answer for it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np

from .. import notices, psfs
from ..backend import arrays, devices
from ..backend.arrays import Array
from ..backend.devices import Device
from ..imaging.api import deblur
from ..operators import Blur, Gradient
from ..preconditioners import Sparse
from ..problems import shepp_logan
from ..solvers.interface.functions import faflsqr
from ..solvers.interface.minimize import minimize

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


def _checks(image: np.ndarray, psf: np.ndarray) -> dict[str, Callable[[Array], Array]]:
    """Return functions of an image like this, which between them use every family of kernels."""
    A, field = Blur(psf, image.shape), Blur(psfs.Field([[psf, psf.T]]), image.shape)
    steps: dict[str, Any] = {"max_iterations": 10, "rtol": 0}
    solving: dict[str, Any] = steps | {"preconditioner": Sparse()}

    def layers(x: Array, *levels: float) -> Array:
        return arrays.stacked([level * x for level in levels])

    return {
        "grey": lambda x: deblur(x, psf).image,
        "colour": lambda x: deblur(layers(x, 0.9, 1, 0.7), psf, channel_axis=0).image,
        "volume": lambda x: deblur(layers(x, *[1] * 4), psf * np.ones((2, 1, 1)) / 2).image,
        "starlet": lambda x: deblur(x, psf, prior="starlet").image,
        "faflsqr": lambda x: faflsqr(A, x, **solving).x,
        "half storage": lambda x: faflsqr(A, x, storage="half", **solving).x,
        "varying PSF": lambda x: faflsqr(field, x, **steps).x,
        "minimize": lambda x: (
            minimize(A, x, regularization=1e-3, penalty=Gradient(A.scene_shape), **steps).x
        ),
    }


def check_device(device: Device) -> dict[str, Any]:
    """Run small jobs in float32 on `device`, with each kernel tried anew. Ready for JSON.

    Each job gives its difference from the CPU's float64, or its error.
    """
    image, psf = blurred_phantom(64)
    jobs, families = dict[str, dict[str, Any]](), dict[str, dict[str, Any]]()
    trying = arrays.card_module("gpu.trials").afresh() if device.name == "cuda" else nullcontext([])
    with trying as verdicts, notices.silenced():
        for name, job in _checks(image, psf).items():
            try:
                found = difference(job(arrays.to_like(image, device.like())), job(image))
            except Exception as error:  # CuPy fails with errors of many unrelated types.
                jobs[name] = {"error": devices.cause_of(error)}
                continue
            jobs[name] = {"difference": found if np.isfinite(found) else None}
            if not found <= TOLERANCES["float32"]:
                jobs[name]["error"] = f"it differs from the CPU's float64 by {found:.1e}"
    for family, kernel, cause in verdicts:
        entry = families.setdefault(family, {"tried": 0, "errors": []})
        entry["tried"] += 1
        entry["errors"] += [f"{kernel}: {cause}"] * bool(cause)
    errors = [error for entry in families.values() for error in entry["errors"]]
    errors += [f"{name}: {job['error']}" for name, job in jobs.items() if "error" in job]
    return {"passed": not errors, "errors": errors, "families": families, "jobs": jobs}
