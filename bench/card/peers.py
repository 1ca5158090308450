"""On one real GPU: `deblur` beside a plain Richardson-Lucy, and `faflsqr` beside CuPy's `lsmr`."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import flexkrylov as fk
from flexkrylov.backend.fft import fast_size

import scenes
from .jobs import seconds_of
from record import Record

LUCY_STEPS, STEPS = 25, 40


def richardson_lucy(image: Any, psf: np.ndarray) -> Any:
    """Take plain steps in CuPy: on a mirrored image of a quick size, with fused updates."""
    import cupy
    from cupyx.scipy import fft

    reach = len(psf)
    grid = tuple(fast_size(n + 2 * reach) for n in image.shape)
    widths = [(reach, size - n - reach) for size, n in zip(grid, image.shape, strict=True)]
    x = (b := cupy.maximum(cupy.pad(image, widths, "symmetric"), 1e-6)).copy()
    centred = cupy.zeros(grid, "f4")
    centred[:reach, :reach] = cupy.asarray(psf / np.prod(grid), "f4")
    H = fft.rfft2(cupy.roll(centred, (-(reach // 2),) * 2, (0, 1)))
    back, adjoint = partial(fft.irfft2, s=grid, norm="forward", overwrite_x=True), H.conj()
    for _ in range(LUCY_STEPS):
        x *= back(fft.rfft2(b / back(fft.rfft2(x) * H)) * adjoint)
    return x[reach : reach + image.shape[0], reach : reach + image.shape[1]]


def main(record: Record) -> None:
    """Print the tables."""
    import cupy
    from cupyx.scipy.sparse.linalg import LinearOperator, lsmr

    pictures, solves = [], []
    for side in (128,) if record.quick else (1004, 4076, 8172):
        case = scenes.shaken((side, side))
        image = cupy.asarray(case.blurred)
        rivals = (
            partial(richardson_lucy, image, case.psf),
            lambda x=image, case=case: fk.deblur(x, case.psf).image,
        )
        theirs, ours = (seconds_of(rival, cupy) for rival in rivals)
        figures = [f"{1e3 * ours:.0f}", f"{1e3 * theirs:.0f}", f"{theirs / ours:.2f}"]
        pictures.append(
            [f"{side}²", *figures, *(f"{case.psnr(r().get()):.1f}" for r in rivals[::-1])]
        )

        A, b = fk.operators.Blur(case.psf.astype("f4"), image.shape), image.ravel()
        theirs = LinearOperator(A.shape, A.matvec, A.rmatvec, dtype="f4")
        peer = seconds_of(partial(lsmr, theirs, b, atol=0, btol=0, conlim=0, maxiter=STEPS), cupy)
        solve = partial(fk.faflsqr, A, b, max_iterations=STEPS, rtol=0)
        short, whole = (seconds_of(partial(solve, window=w), cupy) for w in (1, None))
        solves.append(
            [f"{side}²", f"{1e3 * peer:.0f}", f"{peer / short:.2f}", f"{peer / whole:.2f}"]
        )
    header = ["Grey image", "`deblur`, ms", "Richardson-Lucy, ms", "Times as fast"]
    record.table("gpu-lucy", [*header, "`deblur`, dB", "Richardson-Lucy, dB"], pictures)
    header = ["Blur of", "`lsmr`, ms", "Times as fast, with `window=1`", "With the full recurrence"]
    record.table("gpu-lsmr", header, solves)
