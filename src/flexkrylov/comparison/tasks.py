"""What is timed: the solvers, `deblur` and its peer; and whole jobs as users have them."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from .. import psfs
from ..backend import arrays
from ..backend.arrays import Array
from ..files.api import deblur_file
from ..imaging.api import deblur
from ..imaging.restoration.richardson_lucy import richardson_lucy
from ..operators import Blur
from ..preconditioners import Wavelet
from ..problems import shepp_logan
from ..solvers.interface.functions import SOLVERS
from .agreement import NOISE, blurred_phantom

#: Left to themselves, the two devices would cut a large image differently.
TILE = 2048
WHITE = 40_000


class Task(NamedTuple):
    """A function of an `image` on the device, and the `truth` that it should give, if known."""

    name: str
    work: Callable[[Array], Array]
    image: np.ndarray
    truth: np.ndarray | None


def basics(size: int, iterations: int) -> list[Task]:
    """Return the solvers, `deblur` and Richardson-Lucy on a grey image."""
    (image, psf), truth = blurred_phantom(size), shepp_logan(size)
    A = Blur(psf, image.shape)
    keywords: dict[str, Any] = {
        "preconditioner": Wavelet(A.scene_shape),
        "max_iterations": iterations,
        "rtol": 0,
    }

    def solver(name: str) -> Callable[[Array], Array]:
        return lambda x: A.crop(SOLVERS[name](A, x.ravel(), **keywords).x)

    works = {name: solver(name) for name in ("faflsqr", "flsqr", "fcgls")}
    works["deblur"] = lambda x: deblur(x, psf, tile=TILE).image
    works["richardson-lucy"] = lambda x: richardson_lucy(x, psf)
    return [Task(name, work, image, truth) for name, work in works.items()]


def jobs(size: int) -> list[Task]:
    """Return a colour image, a volume of as many values, `auto`, and the Krylov algorithm."""
    (image, psf), truth = blurred_phantom(size), shepp_logan(size)
    tints, side, ball = np.array([0.9, 1.0, 0.7]), max(size // 4, 16), psfs.gaussian(1.5, 1, 1)
    body = shepp_logan(side) * np.repeat([0, 1, 0.5, 0], 4)[:, None, None]
    noise = NOISE * np.random.default_rng(0).standard_normal(body.shape)
    volume = (Blur(ball, body.shape, "zero") @ body.ravel()).reshape(body.shape) + noise

    def deblurring(psf: Any, **options: Any) -> Callable[[Array], Array]:
        return lambda x: deblur(x, psf, tile=TILE, **options).image

    return [
        Task(
            "colour",
            deblurring(psf, channel_axis=-1),
            image[..., None] * tints,
            truth[..., None] * tints,
        ),
        Task("volume", deblurring(ball), volume, body),
        Task("auto", deblurring("auto"), image, truth),
        Task("krylov", deblurring(psf, algorithm="krylov"), image, truth),
    ]


def whole_file(path: Path, psf: Any, output: Path, truth: np.ndarray | None = None) -> Task:
    """Return the task of going from the file at `path` to `output`, which it returns."""

    def work(x: Array) -> Path:
        device = "cuda" if arrays.is_cupy(x) else "cpu"
        deblur_file(path, psf, output, device=device, tile=TILE, force=True)
        return output

    return Task("file", work, np.zeros(1), truth)


def phantom_file(size: int, folder: Path) -> Task:
    """Return `whole_file` for a 16-bit TIFF."""
    image, psf = blurred_phantom(size)
    tifffile.imwrite(path := folder / "blurred.tif", (WHITE * (image + 0.1)).clip(0).astype("u2"))
    return whole_file(path, psf, folder / "sharp.tif", WHITE * (shepp_logan(size) + 0.1))
