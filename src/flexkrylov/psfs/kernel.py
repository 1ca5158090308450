"""A PSF, or a field of them, that is ready for use."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..forking import cached_property
from ..operators.field import Field

#: Below this share of its peak, a PSF's wings are too faint to need a margin of their own.
BRIGHT_SHARE = 2e-3
#: For `Kernel.widths`: the shares of the light that lie outside a PSF's core, and its body.
CORE, BODY = 0.25, 0.1
#: That of a Gaussian.
FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


@dataclass(frozen=True, eq=False)
class Kernel:
    """PSFs of shape (*grid, *psf) that each sum to 1, their centre's index, and their places."""

    psfs: np.ndarray
    center: tuple[int, ...]
    nodes: tuple[np.ndarray, ...]
    #: For one that was estimated, the least misfit to allow for, as a share of the contrast.
    error: float = 0.0
    #: The light that a point of 1 in the result stands for: the sum that the PSF was scaled to.
    light: float = 1.0
    #: For one that was stacked from stars or beads, their places in the image: a row for each.
    points: np.ndarray | None = dataclasses.field(default=None, repr=False)
    #: What others have worked out from it, and keep for the next tile or frame.
    memo: dict[object, Any] = dataclasses.field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, psf: np.ndarray, center: tuple[int, ...]) -> Kernel:
        """Return the kernel of one PSF."""
        return cls(psf[(None,) * psf.ndim], center, (np.zeros(1),) * psf.ndim)

    @property
    def varies(self) -> bool:
        """Whether it has more than one PSF."""
        return len(self._listed) > 1

    @property
    def _listed(self) -> np.ndarray:
        return self.psfs.reshape(-1, *self.psfs.shape[len(self.center) :])

    @cached_property
    def values(self) -> np.ndarray:
        """The PSF; of a field, the mean."""
        return np.asarray(self._listed.mean(axis=0))

    @cached_property
    def fwhm(self) -> tuple[float, ...]:
        """The full width at half maximum along each axis, through the peak of `values`."""
        top = np.argwhere(self.values >= (1 - 1e-6) * self.values.max())  # It may be flat.
        peak = top[np.argmin(np.sum((top - top.mean(axis=0)) ** 2, axis=1))]
        lines = (self.values[*peak[:a], :, *peak[a + 1 :]] for a in range(len(peak)))
        return tuple(_fwhm(line) if len(line) > 1 else 0.0 for line in lines)

    def share_within(self, shape: Sequence[int]) -> float:
        """Return the share of its light that a point in the middle of `shape` leaves within it."""
        spans = zip(self.center, shape, strict=True)
        return float(
            self.values[*(slice(max(c - n // 2, 0), c + n - n // 2) for c, n in spans)].sum()
        )

    def mean_share_within(self, shape: Sequence[int]) -> float:
        """Return the mean of that share over all the points of `shape`."""
        kept = self.values
        for c, n in zip(self.center, shape, strict=True):
            kept = np.tensordot(np.maximum(1 - abs(np.arange(len(kept)) - c) / n, 0), kept, 1)
        return float(kept)

    def sharpest(self) -> np.ndarray:
        """Return the sharpest PSF that any part of the image has."""
        return np.asarray(max(self._listed, key=np.max))

    def widths(self, faint_share: float) -> list[int]:
        """Return the sides of a box with the centre and all but `faint_share` of the light."""
        if ("widths", faint_share) not in self.memo:
            widths = []
            for axis, center in enumerate(self.center):
                light = np.array([profile(psf, axis).cumsum() for psf in self._listed])
                shares = (faint_share / 2, 1 - faint_share / 2)
                firsts, lasts = ((light < share * light[:, -1:]).sum(axis=1) for share in shares)
                widths.append(int(max(lasts.max(), center) - min(firsts.min(), center)))
            self.memo["widths", faint_share] = widths
        return list(self.memo["widths", faint_share])

    def reach(self, shape: Sequence[int]) -> tuple[int, ...]:
        """Return its width beside an image of `shape`: faint wings count only up to a point."""
        bright = np.nonzero(self.values > BRIGHT_SHARE * self.values.max())
        axes = zip(self.values.shape, bright, self.center, shape, strict=True)
        return tuple(
            min(k, max(2 * int(abs(at - c).max()) + 1, n // 4, 17)) for k, at, c, n in axes
        )

    def within(self, box: Sequence[slice]) -> Kernel:
        """Return the kernel of the part `box` of the image."""
        if not self.varies:
            return self
        keys = [
            slice(
                max(np.searchsorted(x, part.start - k) - 1, 0),
                np.searchsorted(x, part.stop + k) + 1,
            )
            for x, part, k in zip(self.nodes, box, self.values.shape, strict=True)
        ]
        nodes = tuple(
            x[key] - part.start for x, key, part in zip(self.nodes, keys, box, strict=True)
        )
        return Kernel(self.psfs[*keys], self.center, nodes)

    def widened(self, sigmas: Sequence[float]) -> Kernel:
        """Return it under a Gaussian with these `sigmas` along the axes."""
        psfs, center = self.psfs, list(self.center)
        for axis, sigma in enumerate(sigmas):
            line, at = gaussian_line(sigma), len(sigmas) + axis
            spread = np.array([np.convolve(row, line) for row in np.eye(psfs.shape[at])])
            psfs = np.moveaxis(np.tensordot(psfs, spread, (at, 0)), -1, at)
            center[axis] += len(line) // 2
        return dataclasses.replace(self, psfs=psfs, center=tuple(center), memo={})

    def mirrored(self, axis: int, length: int | None = None) -> Kernel:
        """Return it mirrored along `axis`; with the `length` of the image there, its nodes too."""
        ndim, center, nodes = len(self.center), list(self.center), list(self.nodes)
        center[axis] = self.values.shape[axis] - 1 - center[axis]
        if length is not None:
            nodes[axis] = length - 1 - nodes[axis][::-1]
        axes = (ndim + axis,) if length is None else (axis, ndim + axis)
        return Kernel(np.flip(self.psfs, axes), tuple(center), tuple(nodes))

    def as_used(self) -> Any:
        """Return the PSF or the `Field` that has this effect, centred at `shape // 2`."""
        ends = [(c, k - 1 - c) for c, k in zip(self.center, self.values.shape, strict=True)]
        widths = [(max(after - before, 0), max(before - after - 1, 0)) for before, after in ends]
        psfs = self.light * np.pad(self.psfs, [(0, 0)] * len(ends) + widths)
        return Field(psfs, self.nodes) if self.varies else psfs[(0,) * len(ends)]


def gaussian_line(sigma: float, length: float = math.inf) -> np.ndarray:
    """Return a sampled Gaussian. One under a pixel is widened, until it has the variance σ²."""
    reach = int(min(math.ceil(4.5 * sigma), length - 1))
    if not reach:
        return np.ones(1)
    squares = np.arange(-reach, reach + 1) ** 2
    # Each row is a candidate. Their variances rise from 0.
    widths = np.linspace(0.15, max(1.2 * sigma, 0.5), 200)
    rows = np.exp(-squares / widths[:, None] ** 2 / 2)
    width = np.interp(sigma**2, rows @ squares / rows.sum(axis=1), widths)
    line = np.exp(-squares / width**2 / 2)
    return np.asarray(line / line.sum())


def _fwhm(line: np.ndarray, zoom: int = 64) -> float:
    """Return how far a `line` is above half of its peak, with sinc interpolation."""
    fine = np.fft.irfft(np.fft.rfft(line, 2 * len(line) + 1), zoom * (2 * len(line) + 1))
    return round(float(np.clip(zoom * (fine / fine.max() - 0.5) + 0.5, 0, 1).sum()) / zoom, 3)


def profile(values: np.ndarray, axis: int) -> np.ndarray:
    """Return the light of a PSF at each step along `axis`."""
    return np.asarray(abs(np.moveaxis(values, axis, 0)).reshape(values.shape[axis], -1).sum(axis=1))
