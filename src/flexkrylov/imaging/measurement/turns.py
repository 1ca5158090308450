"""Whether the PSF has been turned or mirrored, which is a common mistake.

Under the right one, a plain inverse filter gives few and sharp edges; under a wrong one, echoes.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ...psfs.kernel import Kernel
from .patch_spectra import laplacian

#: What the user should do to the PSF, and the same to an array.
TURNS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "turn it by 180° (psf[::-1, ::-1])": np.flip,
    "mirror it top to bottom (psf[::-1])": np.flipud,
    "mirror it left to right (psf[:, ::-1])": np.fliplr,
    "transpose it (psf.T)": np.transpose,
    "transpose it and turn it by 180° (psf[::-1, ::-1].T)": lambda psf: np.flip(psf).T,
    "turn it by 90° anticlockwise (numpy.rot90(psf))": np.rot90,
    "turn it by 90° clockwise (numpy.rot90(psf, -1))": lambda psf: np.rot90(psf, -1),
}
#: A turn is worth a trial if it spreads the edges over less than this share of the pixels.
SPARSER = 0.985
#: The inverse filter takes the noise as at least this share of the contrast.
LEAST_NOISE = 0.15


def likelier(
    image: np.ndarray, kernel: Kernel, noise: float, *, every: bool
) -> tuple[str, Kernel] | None:
    """Return the turn of `kernel` that suits `image` best, if any does better than none.

    `noise` is a share of the image's contrast. Unless `every` turn is wanted, only that by 180° is
    tried: it alone keeps the PSF's spectrum, and so leaves no misfit.
    """
    psf, shape = kernel.values, image.shape
    if kernel.varies or image.ndim != 2 or max(psf.shape) > min(shape):
        return None
    distinct = {"": psf}
    for name, turn in list(TURNS.items())[: None if every else 1]:
        turned = turn(psf)
        if not any(x.shape == turned.shape and np.allclose(x, turned) for x in distinct.values()):
            distinct[name] = turned
    if len(distinct) == 1:
        return None
    window = np.outer(*(np.sin(np.pi * (np.arange(n) + 0.5) / n) for n in shape))
    slopes = (
        np.nan_to_num(np.diff(image, axis=a, append=np.nan), posinf=0, neginf=0) for a in (0, 1)
    )
    spectra = np.fft.rfft2([slope * window for slope in slopes])
    damping = max(noise, LEAST_NOISE) ** 2 * sum(laplacian(shape)) + 1e-9

    def spread(name: str) -> float:
        H = np.fft.rfft2(distinct[name], shape)
        squares = (np.fft.irfft2(spectra * (H.conj() / (abs(H) ** 2 + damping)), shape) ** 2).sum(0)
        return float(np.sqrt(squares).sum() / (math.sqrt(squares.sum()) or 1.0))

    spreads = {name: spread(name) for name in distinct}
    best = min(spreads, key=spreads.__getitem__)
    if not spreads[best] < SPARSER * spreads[""]:
        return None
    return best, Kernel.of(distinct[best], tuple(n // 2 for n in distinct[best].shape))
