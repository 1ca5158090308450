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
from ..operators import Blur, Gradient
from ..preconditioners import Sparse, Wavelet
from ..problems import shepp_logan, tomography
from ..solvers.interface.functions import SOLVERS, faflsqr
from ..solvers.interface.minimize import minimize
from .agreement import NOISE, blurred_phantom

#: Left to themselves, the two devices would cut a large image differently.
TILE = 2048
WHITE = 40_000
FRAME_SIDE, LONG_STEPS = 256, 100
#: Beside the bases, the kernels of a step read or write a whole vector this many times: 16 in the
#: four FFTs, at one pass for each axis; 10 around them; 21 in the recurrence.
PASSES_A_STEP = 47


class Task(NamedTuple):
    """A function of an `image` on the device, and the `truth` that it should give, if known."""

    name: str
    work: Callable[[Array], Array]
    image: np.ndarray
    truth: np.ndarray | None
    #: What its kernels read and write in float32, where that is known.
    bytes: int = 0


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
    """Return the whole jobs, each on about as many values as a grey image of this side."""
    (image, psf), truth = blurred_phantom(size), shepp_logan(size)
    tints, side, ball = np.array([0.9, 1.0, 0.7]), max(size // 4, 16), psfs.gaussian(1.5, 1, 1)
    body = shepp_logan(side) * np.repeat([0, 1, 0.5, 0], 4)[:, None, None]
    volume = _noisy(Blur(ball, body.shape, "zero") @ body)
    A = Blur(psf, image.shape)
    by_variation: dict[str, Any] = {"regularization": 1e-3, "penalty": Gradient(A.scene_shape)}
    by_variation |= {"max_iterations": 20, "rtol": 0}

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
        Task("starlet", deblurring(psf, prior="starlet"), image, truth),
        _varying(truth, psf),
        _frames(max(size**2 // FRAME_SIDE**2, 2)),
        Task("minimize", lambda x: A.crop(minimize(A, x, **by_variation).x), image, truth),
        _sparse(side),
    ]


def _noisy(image: np.ndarray, *frames: int) -> np.ndarray:
    return np.random.default_rng(0).normal(image, NOISE, (*frames, *image.shape))


def _varying(truth: np.ndarray, psf: np.ndarray) -> Task:
    field = psfs.Field([[psf, psf.T], [psf[::-1], psf[:, ::-1]]])
    image = _noisy(Blur(field, truth.shape, "zero") @ truth)
    return Task("varying", lambda x: deblur(x, field, tile=TILE).image, image, truth)


def _frames(count: int) -> Task:
    """Return a time series of one scene."""
    psf, truth = blurred_phantom(FRAME_SIDE)[1], shepp_logan(FRAME_SIDE)
    frames = _noisy(Blur(psf, truth.shape, "zero") @ truth, count)
    return Task("frames", lambda x: deblur(x, psf, axes=(1, 2)).image, frames, truth)


def _sparse(side: int) -> Task:
    """Return tomography, whose matrix is moved to the card in every solve."""
    A, b, truth = (problem := tomography(side)).A, problem.b, problem.x
    return Task("sparse", lambda x: faflsqr(A, x, max_iterations=10, rtol=0).x, b, truth)


def long_solve(size: int) -> Task:
    """Return many steps of FaFLSQR, on a scene of this side."""
    psf = blurred_phantom(64)[1]
    A = Blur(psf, (size + 1 - len(psf),) * 2)
    options: dict[str, Any] = {"preconditioner": Sparse(), "max_iterations": LONG_STEPS, "rtol": 0}
    # Step k reads U twice and D once.
    rows = sum(2 * k * A.shape[0] + (k - 1) * A.shape[1] for k in range(1, LONG_STEPS + 1))
    moved = 4 * (rows + LONG_STEPS * PASSES_A_STEP * A.shape[1])
    image = _noisy(A @ shepp_logan(A.scene_shape[0]))
    return Task("long solve", lambda x: faflsqr(A, x, **options).x, image, None, moved)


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
