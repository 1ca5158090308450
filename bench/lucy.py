"""The time of our Richardson-Lucy against the others', and that of the starlet prior against it."""

from __future__ import annotations

import functools
import warnings

import numpy as np
import scipy.fft
import scipy.signal
from skimage import restoration

import flexkrylov as fk

from cases import trades
from record import Record, medians

STEPS = 25


def _scikit_image(image: np.ndarray, psf: np.ndarray) -> None:
    with scipy.fft.set_workers(-1):
        restoration.richardson_lucy(image, psf, STEPS, clip=False)


def _diplib(image: np.ndarray, psf: np.ndarray) -> None:
    import diplib

    # It is told that a volume has no colours, and is spared its padding.
    diplib.RichardsonLucy(diplib.Image(image, None), diplib.Image(psf, None), 0.0, STEPS, set())


def _redlionfish(image: np.ndarray, psf: np.ndarray) -> None:
    from RedLionfishDeconv import doRLDeconvolutionFromNpArrays

    image, psf = (x.reshape(-1, *x.shape[-2:]) for x in (image, psf))
    with scipy.fft.set_workers(-1):
        doRLDeconvolutionFromNpArrays(image, psf, niter=STEPS, method="cpu")


def _times(image: np.ndarray, psf: np.ndarray, repeats: int) -> list[float]:
    ours = functools.partial(fk.deblur, algorithm="richardson-lucy")
    starlet = functools.partial(fk.deblur, prior="starlet")
    works = [
        *(ours, _scikit_image, _diplib, _redlionfish),
        *(functools.partial(ours, max_iterations=3 * STEPS), starlet),
        functools.partial(starlet, quality="fast"),
    ]
    runs = [functools.partial(work, image, psf) for work in works]
    medians(runs[0], *runs[-2:], repeats=1)  # The kernels are compiled.
    return medians(*runs, repeats=repeats)


def main(record: Record) -> None:
    """Print both tables."""
    warnings.simplefilter("ignore", fk.DeblurWarning)
    rng, shrink, found = np.random.default_rng(0), 4 if record.quick else 1, {}
    for draw, shape, psf in (
        (trades.cells, (1024 // shrink,) * 2, fk.psfs.moffat(fwhm=3.5, beta=3)),
        (
            trades.membranes,
            (64 // shrink, 256 // shrink, 256 // shrink),
            fk.psfs.gaussian(2, 1.5, 1.5),
        ),
    ):
        image = 100 + rng.poisson(scipy.signal.fftconvolve(200 * draw(rng, shape) + 5, psf, "same"))
        name = " × ".join(map(str, shape))
        found[name] = _times(np.float32(image), np.float32(psf), 1 if record.quick else 7)
    record.table(
        "lucy",
        [f"{STEPS} steps: their time / ours", "scikit-image", "DIPlib", "RedLionfish"],
        ([name, *(f"{t / times[0]:.1f}" for t in times[1:4])] for name, times in found.items()),
    )
    record.table(
        "starlet-time",
        ["Time", f"`balanced` / {3 * STEPS} steps", f"`fast` / {STEPS} steps"],
        ([name, f"{t[5] / t[4]:.2f}", f"{t[6] / t[0]:.2f}"] for name, t in found.items()),
    )
