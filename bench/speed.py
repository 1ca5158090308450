"""Time, each figure as a ratio to a peer or a floor that is measured in the same run."""

from __future__ import annotations

import functools
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.fft
import scipy.sparse.linalg
from PIL import Image
from skimage.restoration import richardson_lucy

import flexkrylov as fk
from flexkrylov.backend.vectors import inner
from flexkrylov.operators.protocol import Products

import peers
import scenes
from record import Record, medians

SHAKE = scenes.BLURS["shake"]
#: The vectors that a step with the wavelet preconditioner and window=1 must read or write outside
#: its FFTs: two spectral products 6, v 3, the preconditioner 3, its scaling 4, u 5, d 3, x 3, r 3.
VECTORS_MOVED = 30


def against_richardson_lucy(record: Record, side: int) -> None:
    """Time the three qualities on a photograph."""
    case = scenes.shaken((side, side))
    image, psf = case.blurred, SHAKE.astype(np.float32)
    runs = {"Richardson-Lucy, defaults": lambda: richardson_lucy(image, psf)}
    for quality in ("fast", "balanced", "best"):
        runs[f"`{quality}`"] = lambda q=quality: fk.deblur(image, psf, quality=q).image
    runs["Richardson-Lucy, padded and tuned"] = peers.PEERS["Richardson-Lucy"].tuned(case)
    psnrs = [case.psnr(run()) for run in runs.values()]
    times = medians(*runs.values(), repeats=3)
    record.table(
        "speed",
        ["Method", "Seconds", "Times faster", "PSNR, dB"],
        (
            [name, f"{seconds:.2f}", f"{times[0] / seconds:.1f}", f"{psnr:.2f}"]
            for name, seconds, psnr in zip(runs, times, psnrs, strict=True)
        ),
    )


def passes_over_the_basis(n: int, steps: int = 100) -> float:
    """Return the time of FaFLSQR's steps over that of one product U @ w for each k."""
    rng = np.random.default_rng(0)
    diagonal, b = rng.uniform(0.001, 1, n), rng.standard_normal(n)
    A, U = Products((n, n), *[lambda x: diagonal * x] * 2), rng.standard_normal((steps, n))
    sparse = fk.preconditioners.Sparse()
    ours, products = medians(
        lambda: fk.faflsqr(A, b, preconditioner=sparse, max_iterations=steps, rtol=0),
        lambda: [U[:k] @ b for k in range(1, steps + 1)],
    )
    return ours / products


def against_scipy(side: int, steps: int = 30) -> float:
    """Return how many times faster a plain step is than one of SciPy's LSQR."""
    A, b = fk.operators.Blur(SHAKE, (side, side)), scenes.mosaic((side, side)).ravel().astype(float)
    ours, theirs = medians(
        lambda: fk.faflsqr(A, b, window=1, max_iterations=steps, rtol=0),
        lambda: scipy.sparse.linalg.lsqr(A, b, atol=0, btol=0, conlim=0, iter_lim=steps),
    )
    return theirs / ours


def over_the_floor(side: int, steps: int = 10) -> tuple[float, float]:
    """Return the time of a step over its floor: of `faflsqr` with wavelets, and of `deblur`."""
    image = scenes.shaken((side, side)).blurred
    A = fk.operators.Blur(SHAKE, image.shape)
    wavelet, scene = fk.preconditioners.Wavelet(A.scene_shape), np.ones(A.scene_shape, np.float32)
    x, y = np.ones((2, 16 * scene.size), np.float32)  # Far larger than any cache.
    step, deblur, ffts, streamed = medians(
        lambda: fk.faflsqr(
            A, image.ravel(), preconditioner=wavelet, window=1, max_iterations=steps
        ),
        lambda: fk.deblur(image, SHAKE),
        lambda: scipy.fft.irfftn(scipy.fft.rfftn(scene, workers=-1), workers=-1),
        functools.partial(inner, x, y),
    )
    floor = 2 * ffts + streamed / 32 * VECTORS_MOVED
    print(f"floor {1e3 * floor:.0f} ms, at {2 * x.nbytes / streamed / 1e9:.1f} GB/s")
    return step / steps / floor, deblur / fk.deblur(image, SHAKE).iterations / floor


def start_up() -> list[float]:
    """Return the seconds of a bare Python, of `--help`, and of a 256² image."""
    with tempfile.TemporaryDirectory() as folder:
        blurred = scenes.shaken((256, 256)).blurred
        Image.fromarray((blurred.clip(0, 1) * 255).astype(np.uint8)).save(Path(folder, "in.png"))
        commands = (
            "-c pass",
            "-m flexkrylov --help",
            "-m flexkrylov deblur in.png --psf shake:21,1 -o out.png --force",
        )
        run = functools.partial(subprocess.run, cwd=folder, check=True, capture_output=True)
        return medians(*(functools.partial(run, [sys.executable, *c.split()]) for c in commands))


def main(record: Record) -> None:
    """Print the tables."""
    side = 256 if record.quick else 2048
    against_richardson_lucy(record, side)
    step, deblur = over_the_floor(side)
    rows = {
        "A FaFLSQR step, in passes over its basis": passes_over_the_basis(side**2 // 8),
        "Times faster than SciPy's `lsqr`": against_scipy(side // 2),
        "A FaFLSQR step with `Blur`, `Wavelet` and `window=1`, over the floor": step,
        "All of `deblur`, for each of its steps, over the floor": deblur,
    }
    record.table("steps", ["Measure", "Ratio"], ([k, f"{v:.2f}"] for k, v in rows.items()))
    names = ("`python -c pass`", "`flexkrylov --help`", "`flexkrylov deblur`, a 256² PNG")
    record.table(
        "start-up",
        ["Command", "Seconds"],
        zip(names, map("{:.2f}".format, start_up()), strict=True),
    )
