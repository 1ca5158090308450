"""The regions at one scale, one below the other in a periodic scene; and the steps on them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array, Scalar
from ...backend.compiler import stencils
from ...backend.compiler.fusion import fused
from ...backend.convolution import transfer_function
from ...backend.fft import fast_size, from_spectrum, to_spectrum
from .regions import Regions

#: The weight of the edges against the image grows by this factor, up to the last value.
GROWTH, LAST_WEIGHT = 2.0, 3.0


class Level:
    """Holds the image, whose margins and unsound pixels are refilled from each cartoon."""

    def __init__(self, regions: Regions, margin: int) -> None:
        pixels, sound = regions.pixels, regions.sound
        count, rows, columns = pixels.shape
        self.grid = fast_size(count * (rows + margin)), fast_size(columns + margin)
        self._size = math.prod(self.grid)
        self._pixels = _laid_out(pixels, self.grid, 1.0)
        self._sound = _laid_out(arrays.cast(sound > 0.7, sound.dtype), self.grid, 0.0)
        self._image = to_spectrum(self._pixels, self.grid)
        down, across = (
            2 - 2 * np.cos(2 * np.pi * np.fft.fftfreq(self.grid[0])),
            2 - 2 * np.cos(2 * np.pi * np.fft.rfftfreq(self.grid[1])),
        )
        self._roughness = arrays.to_like(down[:, None], pixels) + arrays.to_like(across, pixels)

    def _transfer(self, psf: np.ndarray) -> Array:
        center = tuple(n // 2 for n in psf.shape)
        return transfer_function(psf, self.grid, center, self._pixels, 1.0)

    def _back(self, spectrum: Array) -> Array:
        return from_spectrum(spectrum, self.grid, self.grid)

    def cartoon(self, psf: np.ndarray, weight: float, *, soft: bool = False) -> tuple[Array, Array]:
        """Return a scene with few edges that explains the image, as differences by axis.

        It minimises ‖psf * x − image‖² plus `weight` for each edge; if `soft`, times its height.
        """
        H, beta = self._transfer(psf), min(2 * weight * (10 if soft else 1), LAST_WEIGHT / 2)
        x = self._pixels
        while beta < LAST_WEIGHT:
            threshold = weight / (2 * beta) if soft else math.sqrt(weight / beta)
            pull = to_spectrum(stencils.run(_pull, [x], [threshold], soft), self.grid)
            spectrum, blurred = _solved(pull, self._image, H, self._roughness, beta, 1 / self._size)
            x, beta = self._back(spectrum), GROWTH * beta
        self._blurred = self._back(blurred)
        self._image = to_spectrum(_refilled(self._pixels, self._blurred, self._sound), self.grid)
        down, across = (stencils.run(_edges, [x], [threshold], soft, axis) for axis in (0, 1))
        return down, across

    def energy(self, psf: np.ndarray, weight: float) -> float:
        """Return what the `cartoon` for `psf` costs for each sound pixel."""
        self.cartoon(psf, weight)  # It fills the margins.
        (down, across), xp = self.cartoon(psf, weight), arrays.namespace(self._pixels)
        edges = arrays.cast((down != 0) | (across != 0), down.dtype)
        costs = ((self._pixels - self._blurred) ** 2 + weight * edges) * self._sound
        total, count = arrays.fetch(xp.sum(costs), xp.sum(self._sound))
        return float(total / max(count, 1))

    def correlations(
        self, edges: tuple[Array, Array], shape: tuple[int, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return G and c of the misfit kᵀ G k − 2 cᵀ k of a PSF k of `shape`; G convolves."""
        down, across = (to_spectrum(x, self.grid) for x in edges)
        pull = to_spectrum(stencils.run(_divergence, edges, []), self.grid)
        spectra = _products(down, across, pull, self._image, 1 / self._size)
        found = []
        for spectrum, halves in zip(
            spectra, ([n - 1 for n in shape], [n // 2 for n in shape]), strict=True
        ):
            y, x = (np.arange(-h, h + 1) % n for h, n in zip(halves, self.grid, strict=True))
            places = arrays.indices_like(np.add.outer(y * self.grid[1], x).ravel(), self._pixels)
            found.append(arrays.taken(self._back(spectrum), places))
        G, c = arrays.fetch(*found)
        return G.reshape(2 * shape[0] - 1, -1), c.reshape(shape[0] // 2 * 2 + 1, -1)


def resized(regions: Regions, scale: float) -> Regions:
    """Return the regions at another scale."""
    if scale == 1:
        return regions
    x = regions.pixels
    sides = x.shape[1:]
    matrices = {
        n: arrays.to_like(resampling(n, max(int(n * scale), 2), scale), x) for n in set(sides)
    }
    pixels, sound = (matrices[sides[0]] @ y @ matrices[sides[1]].T for y in regions[:2])
    return regions._replace(pixels=pixels, sound=sound)


def resampling(old: int, new: int, scale: float) -> np.ndarray:
    """Return the matrix that changes the scale about the middle, with a filter where it shrinks."""
    gaps = (np.arange(new)[:, None] - (new - 1) / 2) / scale - (np.arange(old) - (old - 1) / 2)
    hats = np.maximum(1 - abs(gaps) * min(scale, 1), 0)
    return np.asarray(hats / np.maximum(hats.sum(axis=1, keepdims=True), 1))


def _laid_out(regions: Array, grid: tuple[int, int], margins: float) -> Array:
    """Return the scene, with `margins` times a smooth bridge from each edge to the next."""
    xp, (count, rows, columns) = arrays.namespace(regions), regions.shape

    def shares(n: int) -> Array:
        t = (np.arange(n) + 0.5) / n
        return arrays.to_like(t * t * (3 - 2 * t), regions)

    parts = []
    for i, n in enumerate(np.diff(np.linspace(0, grid[0], count + 1).astype(int)).tolist()):
        last, first = regions[i, rows - 1 :, :], regions[(i + 1) % count, :1, :]
        parts += [regions[i, ...], margins * (last + shares(n - rows)[:, None] * (first - last))]
    x = xp.concat(parts, axis=0)
    last, first = x[:, columns - 1 :], x[:, :1]
    return xp.concat([x, margins * (last + shares(grid[1] - columns) * (first - last))], axis=1)


def _kept(m: Any, x: Array, threshold: Scalar, soft: bool) -> tuple[Array, Array]:
    down, across = m.at(x, 1) - x, m.at(x, 0, 1) - x
    size = m.sqrt(down * down + across * across)
    share = (
        m.maximum(1 - threshold / (size + 1e-12), 0.0)
        if soft
        else m.where(size > threshold, 1 + 0 * size, 0.0)
    )
    return down * share, across * share


def _divergence(m: Any, edges: list[Array], _: list[Scalar]) -> Array:
    down, across = edges
    return m.at(down, -1) - down + m.at(across, 0, -1) - across


def _pull(m: Any, inputs: list[Array], numbers: list[Scalar], soft: bool) -> Array:
    return _divergence(m, m.keep(*_kept(m, inputs[0], numbers[0], soft)), numbers)


def _edges(m: Any, inputs: list[Array], numbers: list[Scalar], soft: bool, axis: int) -> Array:
    return _kept(m, inputs[0], numbers[0], soft)[axis]


@fused
def _solved(
    m: Any, pull: Array, image: Array, H: Array, roughness: Array, beta: float, scale: float
) -> tuple[Array, Array]:
    x = (m.conj(H) * image + pull * beta) * (scale / (m.abs2(H) + beta * roughness))
    return x, x * H


@fused
def _refilled(_: Any, pixels: Array, blurred: Array, sound: Array) -> Array:
    return blurred + sound * (pixels - blurred)


@fused
def _products(
    m: Any, down: Array, across: Array, pull: Array, image: Array, scale: float
) -> tuple[Array, Array]:
    return (m.conj(down) * down + m.conj(across) * across) * scale, m.conj(pull) * image * scale
