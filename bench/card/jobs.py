"""Jobs as users have them. They use only what every release has, so that any can run them.

As a program, this times the jobs that are named on the GPU, and prints the seconds as JSON.
"""

from __future__ import annotations

import functools
import json
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy.signal import fftconvolve

import flexkrylov as fk

import scenes

PSF = fk.psfs.shake(21, seed=3).astype(np.float32)
#: Jobs are repeated for about this long; and three times, unless that takes longer than the second.
SECONDS, LONG = 0.7, 4.0

Job = Callable[[], object]


@functools.cache
def photograph(rows: int, columns: int, *, grey: bool = True) -> np.ndarray:
    """Return a shaken photograph with 1 % noise, which is mirrored to any size."""
    tile = scenes.bundled("astronaut", grey=grey)
    tile = np.hstack([tile, scenes.bundled("camera")]) if grey else tile
    shape = np.add((rows, columns), PSF.shape) - 1
    scene = np.pad(np.float32(tile), [(0, n) for n in shape] + [(0, 0)] * (not grey), "symmetric")
    return scenes.observe(scene[: shape[0], : shape[1]], PSF, 0.01).blurred


@dataclass(frozen=True)
class Jobs:
    """Makes the jobs for NumPy or CuPy, with sides that are `shrink` times shorter."""

    xp: Any
    folder: Path
    shrink: int = 1

    @property
    def _device(self) -> str:
        return "cpu" if self.xp is np else "cuda"

    def _image(self, side: int) -> Any:
        return self.xp.asarray(photograph(side // self.shrink, side // self.shrink))

    def _array(self, side: int, psf: Any = PSF, **options: Any) -> Job:
        return functools.partial(fk.deblur, self._image(side), psf, **options)

    def _file(self, name: str, rows: int, columns: int, **encoding: int) -> Job:
        image = photograph(rows // self.shrink, columns // self.shrink, grey=not encoding)
        Image.fromarray(np.uint8(255 * image.clip(0, 1))).save(
            path := self.folder / name, **encoding
        )
        output = path.with_stem("sharp")
        return lambda: fk.deblur_file(path, PSF, output, device=self._device, force=True)

    def _solve(self, solver: Any, side: int, **options: Any) -> Job:
        b = self._image(side)
        A = fk.operators.Blur(PSF, b.shape)
        if solver is fk.minimize:
            options["penalty"] = fk.operators.Gradient(A.scene_shape)
        return functools.partial(solver, A, b, rtol=0, **options)

    def array(self) -> Job:
        """Grey, 2048², on the device."""
        return self._array(2048)

    def large(self) -> Job:
        """Grey, 6000², on the device."""
        return self._array(6000)

    def file(self) -> Job:
        """Grey, 2048², from an 8-bit TIFF to another."""
        return self._file("grey.tif", 2048, 2048)

    def jpeg(self) -> Job:
        """Colour, 1004², from a JPEG to another."""
        return self._file("small.jpg", 1004, 1004, quality=95)

    def camera(self) -> Job:
        """Colour, 6000 × 4000, from a JPEG to another."""
        return self._file("large.jpg", 4000, 6000, quality=95)

    def krylov(self) -> Job:
        """1004², with `algorithm="krylov"`."""
        return self._array(1004, algorithm="krylov")

    def auto(self) -> Job:
        """1004², with `psf="auto"`."""
        return self._array(1004, "auto")

    def starlet(self) -> Job:
        """4096², with `prior="starlet"`."""
        return self._array(4096, prior="starlet")

    def volume(self) -> Job:
        """48 × 240 × 240."""
        psf = fk.psfs.gaussian(2.5, 1.5, 1.5).astype(np.float32)
        layers = np.repeat([0, 1, 0.5, 0], 12)[:, None, None]
        blurred = fftconvolve(layers * fk.problems.shepp_logan(240 // self.shrink), psf, "same")
        volume = np.float32(np.random.default_rng(0).normal(blurred, 0.01))
        return functools.partial(fk.deblur, self.xp.asarray(volume), psf)

    def frames(self) -> Job:
        """16 unlike frames of 256², on the host."""
        side = max(256 // self.shrink, 64)
        stack = photograph(4 * side, 4 * side).reshape(4, side, 4, side).swapaxes(1, 2)
        stack = stack.reshape(16, side, side)
        return lambda: fk.deblur(stack, PSF, axes=(1, 2), device=self._device)

    def faflsqr(self) -> Job:
        """40 steps with `Sparse`, 1004²."""
        sparse = fk.preconditioners.Sparse()
        return self._solve(fk.faflsqr, 1004, preconditioner=sparse, max_iterations=40)

    def minimize(self) -> Job:
        """20 steps of total variation, 1004²."""
        return self._solve(fk.minimize, 1004, regularization=1e-3, max_iterations=20)


NAMES = [name for name, job in vars(Jobs).items() if callable(job) and name[0] != "_"]


def seconds_of(job: Job, xp: Any) -> float:
    """Return the median time of `job` after a first run, until the device has finished."""
    wait = (lambda: None) if xp is np else xp.cuda.Device().synchronize
    times: list[float] = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # They are about a test image.
        while sum(times[1:]) < (LONG if len(times) < 4 else SECONDS):
            wait()
            start = time.perf_counter()
            job()
            wait()
            times.append(time.perf_counter() - start)
    return float(np.median(times[1:]))


if __name__ == "__main__":
    import cupy

    shrink, *names = sys.argv[1:]
    with tempfile.TemporaryDirectory() as folder:
        jobs = Jobs(cupy, Path(folder), int(shrink))
        print(json.dumps({name: seconds_of(getattr(jobs, name)(), cupy) for name in names}))
