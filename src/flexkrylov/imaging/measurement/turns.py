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
#: A turn is better if it spreads the edges over fewer pixels by this share; or, of n pixels, by
#: the second over √n, which chance can give. Noise, which some turns let through less, adds to it.
SPARSER, CHANCE = 0.05, 8
#: The inverse filter takes the noise as at least this share of the contrast.
LEAST_NOISE = 0.15


def better(slopes: np.ndarray, kernel: Kernel, noise: float) -> str:
    """Return the turn of `kernel` that suits an image's windowed `slopes` far better, if any.

    `noise` is a share of the image's contrast.
    """
    psf, shape = kernel.values, slopes.shape[1:]
    if kernel.varies or len(shape) != 2 or 2 * max(psf.shape) > min(shape):
        return ""
    distinct = {"": psf}
    for name, turn in TURNS.items():
        turned = turn(psf)
        if not any(x.shape == turned.shape and np.allclose(x, turned) for x in distinct.values()):
            distinct[name] = turned
    if len(distinct) == 1:
        return ""
    spectra = np.fft.rfft2(np.float32(slopes))
    damping = np.float32(max(noise, LEAST_NOISE) ** 2 * sum(laplacian(shape)) + 1e-9)

    def spread(name: str) -> float:
        H = np.fft.rfft2(np.float32(distinct[name]), shape)
        squares = (np.fft.irfft2(spectra * (H.conj() / (abs(H) ** 2 + damping)), shape) ** 2).sum(0)
        return float(np.sqrt(squares).sum() / (math.sqrt(squares.sum()) or 1.0))

    spreads = {name: spread(name) for name in distinct}
    best = min(spreads, key=spreads.__getitem__)
    margin = max(SPARSER, CHANCE / math.sqrt(math.prod(shape))) + noise
    return best if spreads[best] < (1 - margin) * spreads[""] else ""
