"""Make the example files, and the pictures of the README and the manual.

The photograph is NASA's portrait of the astronaut Eileen Collins, which is in the public domain,
as scikit-image ships it. Run this with the `test` extra installed, and `bench` on PYTHONPATH.
"""

from __future__ import annotations

import runpy
import sys
from pathlib import Path

import numpy as np
import scipy.signal
from matplotlib.figure import Figure
from PIL import Image
from skimage import data

import flexkrylov as fk

from cases.exposures import expose
from lens import soft_corners, through
from scenes import cells

HERE = Path(__file__).resolve().parent
IMAGES = HERE.parent / "docs/images"
RNG = np.random.default_rng(0)


def observe(scene: np.ndarray, psf: np.ndarray, noise: float) -> np.ndarray:
    """Return a blurred and noisy crop of `scene`."""
    kernel = psf[..., None] if scene.ndim == 3 else psf
    blurred = scipy.signal.fftconvolve(scene, kernel, "valid", axes=(0, 1))
    return blurred + noise * RNG.standard_normal(blurred.shape)


def as_bytes(image: np.ndarray) -> np.ndarray:
    """Round to 8 bits."""
    return image.clip(0, 255).round().astype(np.uint8)


def side_by_side(name: str, images: dict[str, np.ndarray], white: float) -> None:
    """Draw titled images in a row."""
    figure = Figure((3.2 * len(images), 3.5), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
        axes.imshow((image / white).clip(0, 1), cmap="gray", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(IMAGES / name, dpi=90)


psf = fk.psfs.shake(21, seed=1)
blurred = as_bytes(observe(data.astronaut()[:400], psf, noise=1.5))
Image.fromarray(blurred).save(HERE / "blurred.png")
Image.fromarray((psf / psf.max() * 65535).round().astype(np.uint16)).save(HERE / "psf.png")
sharp = as_bytes(fk.deblur(blurred, "auto", channel_axis=-1).image)
gap = np.full_like(blurred[:, :8], 255)
Image.fromarray(np.hstack([blurred, gap, sharp])).save(IMAGES / "before-after.jpg", quality=92)

face = np.s_[40:190, 140:290]
results = {
    q: fk.deblur(blurred, psf, channel_axis=-1, quality=q) for q in ("fast", "balanced", "best")
}
side_by_side(
    "qualities.jpg", {"input": blurred[face]} | {q: r.image[face] for q, r in results.items()}, 255
)

sky = expose("clusters", 3)
lucy = fk.deblur(sky.image, sky.psf, algorithm="richardson-lucy", background=sky.image.min())
skies = {
    "input": sky.image,
    "Richardson-Lucy, 25 steps": lucy.image,
    "starlet": fk.deblur(sky.image, sky.psf, **sky.keywords).image,
    "true, under the beam": sky.truth,
}
stretched = {name: sky.stretched(x) + 0.4 for name, x in skies.items()}
side_by_side("stars.jpg", stretched, stretched["true, under the beam"].max())

(scratch := HERE.parent / "build").mkdir(exist_ok=True)
report = IMAGES / "report.jpg"
fk.deblur_file(HERE / "blurred.png", psf, scratch / "sharp.png", report=report, force=True)

field = soft_corners(5)
soft = through(field, data.camera() / 255, 440).blurred
Image.fromarray(as_bytes(255 * soft)).save(scratch / "soft.png")
fk.deblur_file(
    scratch / "soft.png", field, scratch / "sharp.png", report=IMAGES / "lens.jpg", force=True
)

haze = fk.psfs.microscope(
    (21, 41, 41), spacing=(0.25, 0.1, 0.1), na=1.2, wavelength=520, index=1.333
)
specimen = cells((52, 136, 136), 5)
stack = RNG.poisson(2000 * scipy.signal.fftconvolve(specimen, haze, "valid")).astype(np.uint16)
volumes = {
    "input": stack,
    "Richardson-Lucy, 25 steps": fk.deblur(stack, haze, algorithm="richardson-lucy").image,
    "starlet": fk.deblur(stack, haze, prior="starlet").image,
    "true": 2000 * specimen[10:-10, 20:-20, 20:-20],
}
side_by_side("cells.jpg", {name: x[16] for name, x in volumes.items()}, 1200)

sys.argv[1:] = [str(IMAGES / "tomography.png")]
runpy.run_path(str(HERE / "tomography.py"))
