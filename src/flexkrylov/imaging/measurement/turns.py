"""Whether the PSF has been turned or mirrored, which is a common mistake.

Under the right one, a plain inverse filter gives few and sharp edges; under a wrong one, echoes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.compiler.fusion import fused
from ...backend.fft import fast_size, from_spectrum, to_spectrum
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


def better(image: Array, window: Array, kernel: Kernel, noise: float) -> str:
    """Return the turn of `kernel` that suits `image` far better, if any.

    `noise` is a share of the image's contrast, and `window` has been divided by that contrast.
    """
    psf, shape = kernel.values, tuple(image.shape)
    if kernel.varies or len(shape) != 2 or 2 * max(psf.shape) > min(shape):
        return ""
    distinct = {"": psf}
    for name, turn in TURNS.items():
        turned = turn(psf)
        if not any(_is_same(x, turned) for x in distinct.values()):
            distinct[name] = turned
    if len(distinct) == 1:
        return ""
    spreads = dict(zip(distinct, _spreads(image, window, [*distinct.values()], noise), strict=True))
    best = min(spreads, key=spreads.__getitem__)
    margin = max(SPARSER, CHANCE / math.sqrt(math.prod(shape))) + noise
    return best if spreads[best] < (1 - margin) * spreads[""] else ""


def _is_same(a: np.ndarray, b: np.ndarray) -> bool:
    return a.shape == b.shape and np.allclose(a, b)


def _spreads(image: Array, window: Array, psfs: Sequence[np.ndarray], noise: float) -> list[float]:
    """Return for each of `psfs` the root of the number of pixels that the edges are spread over."""
    xp, grid, side = arrays.namespace(image), tuple(map(fast_size, image.shape)), max(psfs[0].shape)
    padded = np.zeros((len(psfs), side, side))
    for place, psf in zip(padded, psfs, strict=True):
        place[: psf.shape[0], : psf.shape[1]] = psf
    H = to_spectrum(arrays.to_like(padded, image), grid)
    terms = (arrays.to_like(max(noise, LEAST_NOISE) ** 2 * t, image) for t in laplacian(grid))
    inverse = _inverse(H, *terms, 1 / math.prod(grid))
    down = _slopes(image[1:, :], image[:-1, :], window[:-1, :])
    across = _slopes(image[:, 1:], image[:, :-1], window[:, :-1])
    parts = (from_spectrum(inverse, grid, grid, to_spectrum(x, grid)) for x in (down, across))
    sizes, squares = arrays.fetch(*(xp.sum(x, axis=(1, 2)) for x in _sizes(*parts)))
    return list(sizes / np.sqrt(np.where(squares > 0, squares, 1.0)))


@fused
def _inverse(m: Any, H: Array, down: Array, across: Array, scale: float) -> Array:
    return m.conj(H) * (scale / (m.abs2(H) + down + across + 1e-9))


@fused
def _slopes(_: Any, after: Array, before: Array, window: Array) -> Array:
    return (after - before) * window


@fused
def _sizes(m: Any, down: Array, across: Array) -> tuple[Array, Array]:
    square = down * down + across * across
    return m.sqrt(square), square
