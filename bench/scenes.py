"""The true images, blurs and noise that the benchmarks and the tuning share."""

from __future__ import annotations

import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.ndimage
import scipy.signal
from skimage import color, data, io, transform, util

import flexkrylov as fk

BLURS = {
    "gaussian": fk.psfs.gaussian(2),
    "disk": fk.psfs.disk(4),
    "shake": fk.psfs.shake(21, seed=1),
}


@dataclass(frozen=True, eq=False)
class Case:
    """A crop of a larger blurred scene, so that no boundary condition is exact."""

    truth: np.ndarray
    blurred: np.ndarray
    psf: np.ndarray
    noise: float
    #: Whether a pixel of 1 is only a lower bound; and the file that `blurred` was read from, if
    #: any.
    clips: bool = False
    jpeg: bytes = b""

    def deblurred(self, **keywords: object) -> np.ndarray:
        """Return our result: from the file, if there is one."""
        if not self.jpeg:
            return fk.deblur(self.blurred, self.psf, **keywords).image
        with tempfile.TemporaryDirectory() as folder:
            source, output = Path(folder, "in.jpg"), Path(folder, "out.npy")
            source.write_bytes(self.jpeg)
            fk.deblur_file(source, self.psf, output, **keywords)
            return np.load(output) / 255

    def psnr(self, image: np.ndarray) -> float:
        """Return the PSNR of `image` in dB, over all of it, after clipping to [0, 1]."""
        return float(-10 * np.log10(np.mean((np.clip(image, 0, 1) - self.truth) ** 2)))


def observe(scene: np.ndarray, psf: np.ndarray, noise: float, seed: int = 0) -> Case:
    """Blur `scene`, keep what does not depend on its outside, and add noise of this σ."""
    kernel = psf.reshape(psf.shape + (1,) * (scene.ndim - psf.ndim))
    blurred = scipy.signal.fftconvolve(scene, kernel, "valid", axes=range(psf.ndim))
    blurred += noise * np.random.default_rng(seed).standard_normal(blurred.shape)
    inside = tuple(
        slice(k // 2, n - k // 2) for n, k in zip(scene.shape, kernel.shape, strict=True)
    )
    return Case(scene[inside].astype(np.float32), blurred.astype(np.float32), psf, noise)


def outside_data(folder: str) -> Path | None:
    """Return a folder under `FLEXKRYLOV_DATA`, if that is set."""
    root = os.environ.get("FLEXKRYLOV_DATA")
    return Path(root, folder) if root else None


def bundled(name: str, scale: float = 1.0, *, grey: bool = True) -> np.ndarray:
    """Return one of the photographs that come with scikit-image."""
    image = util.img_as_float(getattr(data, name)())
    if image.ndim == 3 and grey:
        image = color.rgb2gray(image)
    channels = -1 if image.ndim == 3 else None
    return transform.rescale(image, scale, anti_aliasing=False, channel_axis=channels)


def photographs() -> tuple[str, list[np.ndarray]]:
    """Return the name of the set of test photographs, and the photographs."""
    if folder := outside_data("photos"):
        return "Set12", [io.imread(path) / 255 for path in sorted(folder.glob("0*.png"))]
    return "scikit-image", [bundled(name, 0.5) for name in ("camera", "astronaut", "coffee")]


def mosaic(shape: tuple[int, int], *, grey: bool = True) -> np.ndarray:
    """Return a large image with a photograph's detail throughout."""
    names = ("astronaut", "coffee", "chelsea", "rocket")
    parts = [bundled(name, grey=grey)[:300, :450] for name in names]
    tile = np.concatenate([np.concatenate(parts[:2], 1), np.concatenate(parts[2:], 1)])
    widths = [(0, max(n - m, 0)) for n, m in zip(shape, tile.shape, strict=False)]
    padded = np.pad(tile.astype(np.float32), widths + [(0, 0)] * (not grey), "symmetric")
    return padded[: shape[0], : shape[1]]


def shaken(shape: tuple[int, int], *, grey: bool = True) -> Case:
    """Return a photograph of `shape` with the shake and 1 % noise, on which time is measured."""
    psf = BLURS["shake"]
    scene = mosaic((shape[0] + psf.shape[0] - 1, shape[1] + psf.shape[1] - 1), grey=grey)
    return observe(scene, psf, 0.01)


def cells(shape: tuple[int, ...], seed: int) -> np.ndarray:
    """Return a volume like a stained specimen: textured bodies, membranes and bright spots."""
    rng = np.random.default_rng(seed)
    bodies, texture = (
        scipy.ndimage.gaussian_filter(rng.standard_normal(shape), s) for s in (5, 1.2)
    )
    bodies, texture = bodies / bodies.std(), texture / texture.std()
    spots = scipy.ndimage.gaussian_filter(1.0 * (rng.random(shape) < 3e-4), 0.8)
    volume = 0.05 + (bodies > 0.6) * (0.3 + 0.07 * texture) + 0.4 * (abs(bodies + 0.8) < 0.12)
    return np.clip(volume + 0.6 * spots / spots.max(), 0, 1)
