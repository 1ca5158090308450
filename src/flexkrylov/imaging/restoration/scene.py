"""The periodic grid on which a tile is restored: the image, and the margins that it cannot see."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...backend import arrays, pool
from ...backend.arrays import Array
from ...backend.compiler import stencils
from ...backend.compiler.fusion import fused
from ...backend.convolution import apply_transfer, transfer_function
from ...backend.fft import corner, fast_size
from ...backend.vectors import scale
from ...operators.varying import Axis, VaryingBlur
from ...psfs.kernel import BODY, Kernel
from ..measurement.patch_spectra import laplacian

#: Pixels added to what the PSF reaches, to keep opposite edges of the periodic scene apart.
GAP = 8


def scene_shape(
    shape: tuple[int, ...], kernels: Sequence[Kernel], boundary: str, *, tight: bool = False
) -> tuple[int, ...]:
    """Return the periodic grid on which an image of `shape` is restored.

    A `tight` one, for a method that divides no spectra, counts the PSF's faint wings as gap.
    """
    if boundary == "periodic":
        return shape
    reach = np.max(
        [k.reach(shape) if boundary == "unknown" else k.values.shape for k in kernels], 0
    )
    bodies = np.max([k.widths(BODY) for k in kernels], 0)
    margins = np.maximum(reach - 1, bodies + GAP) if tight else reach - 1 + GAP
    axes = zip(shape, margins.tolist(), strict=True)
    return tuple(fast_size(n + margin) if n > 1 else 1 for n, margin in axes)


class SceneBlur(NamedTuple):
    """A blur and its adjoint, on shaped arrays."""

    forward: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]


class _Margin(NamedTuple):
    """That of one axis, and at each end of the image its outermost slice and one further in."""

    empty: Array
    first: Array
    after_first: Array
    before_last: Array
    last: Array


@dataclass(frozen=True)
class Scene:
    """The image lies in the corner of the grid; the margins on all sides wrap around behind it."""

    shape: tuple[int, ...]
    grid: tuple[int, ...]
    boundary: str
    kernel: Kernel

    def crop(self, x: Array) -> Array:
        """Return the part of `x` that lies under the image."""
        return x[corner(self.shape)]

    def padded(self, image: Array) -> Array:
        """Return `image`, or a stack of them, on the grid with zeros in the margins."""
        shape = (*image.shape[: image.ndim - len(self.grid)], *self.grid)
        return arrays.assign(arrays.zeros(shape, image), corner(self.shape), image)

    def extended(self, image: Array) -> Array:
        """Return `image` on the grid, with margins that lead from edge to edge without a kink.

        No blurred scene has one, so a data step would make it ring.
        """
        x = arrays.assign(pool.empty_like(self.grid, image), corner(self.shape), image)
        for axis, (n, size) in enumerate(zip(self.shape, self.grid, strict=True)):
            if size > n:
                before = [slice(None)] * axis
                after = [slice(0, k) for k in self.shape[axis + 1 :]]
                t = (np.arange(1, size - n + 1) / (size - n + 1)).reshape(-1, *[1] * len(after))
                # Over a single pixel, the slope would be that of the noise.
                width = max(self.kernel.fwhm[axis], 1.0)
                lag = min(round(width / 2 + 0.25), n - 1)
                ends = (x[*before, i : i + 1, *after] for i in (0, lag, n - 1 - lag, n - 1))
                margin = (*before, slice(n, size), *after)
                lengths = (size - n + 1) / lag, width / lag
                values = _bridge(_Margin(x[margin], *ends), arrays.to_like(t, image), *lengths)
                x = arrays.assign(x, margin, values)
        return x

    def mirrored(self, image: Array) -> Array:
        """Return `image` on the grid, with its mirror images in the margins."""
        xp, kernel = arrays.namespace(image), self.kernel
        x = arrays.assign(pool.empty_like(self.grid, image), corner(self.shape), image)
        for axis, (n, size) in enumerate(zip(self.shape, self.grid, strict=True)):
            if size > n:
                # The margin lies before the image as far as the PSF reaches that way.
                before = (size - n) // 2 + kernel.values.shape[axis] // 2 - kernel.center[axis]
                places = ((np.arange(n, size) + before) % size - before) % (2 * n)
                places = arrays.indices_like(np.minimum(places, 2 * n - 1 - places), image)
                margin = (*[slice(None)] * axis, slice(n, size), ...)
                x = arrays.assign(x, margin, xp.take(x, places, axis=axis))
        return x

    def with_boundary(self, x: Array) -> Array:
        """Return `x` with the margins that a zero or a reflective boundary states."""
        stated = {"zero": self.padded, "reflective": self.mirrored}.get(self.boundary)
        return x if stated is None else stated(self.crop(x))

    def otf(self, like: Array, factor: float | None = None) -> Array:
        """Return the PSF's spectrum on the grid times `factor`: by default 1 / its points."""
        return transfer_function(self.kernel.values, self.grid, self.kernel.center, like, factor)

    def axes(self) -> list[Axis]:
        """Return how a field's blur takes the scene to the image."""
        kernel, periodic = self.kernel, self.boundary == "periodic"
        axes = zip(
            kernel.nodes, kernel.center, kernel.values.shape, self.grid, self.shape, strict=True
        )
        return [
            Axis(nodes, c, range(n) if periodic else range(c + 1 - k, n + c), size, 0, n, periodic)
            for nodes, c, k, size, n in axes
        ]

    def operator(self, like: Array) -> SceneBlur:
        """Return the blur from the grid to the image."""
        kernel = self.kernel
        if kernel.varies:
            blur = VaryingBlur(kernel.psfs, self.axes(), like)
            return SceneBlur(blur.forward, blur.adjoint)
        otf = self.otf(like)
        conjugate = arrays.namespace(like).conj(otf)
        return SceneBlur(
            lambda x: apply_transfer(x, otf, self.grid, self.shape),
            lambda y: apply_transfer(y, conjugate, self.grid, self.grid),
        )

    def smoothed(self, x: Array, width: float | Sequence[float]) -> Array:
        """Return `x`, padded to the grid, under a blur like a Gaussian whose σ is `width`."""
        terms = zip(np.broadcast_to(width, len(self.grid)), laplacian(self.grid), strict=True)
        factors = (arrays.to_like(np.exp(-w * w / 2 * term), x) for w, term in terms)
        transfer = math.prod(factors, start=1 / math.prod(self.grid))
        return apply_transfer(x, transfer, self.grid, self.grid)

    def dilated(self, x: Array, reach: Sequence[int]) -> Array:
        """Return the maximum of `x`, which is on the grid, within `reach` along each axis."""
        for axis, wanted in enumerate(r for r, n in zip(reach, x.shape, strict=True) if n > 1):
            x = stencils.run(_largest, [x], [], axis, int(wanted)) if wanted else x
        return x

    def eroded(self, x: Array, reach: Sequence[int]) -> Array:
        """Return the minimum of `x`, which is on the grid, within `reach` along each axis."""
        return scale(-1.0, self.dilated(scale(-1.0, x), reach))


def _largest(m: Any, inputs: list[Array], _: list[float], axis: int, reach: int) -> Array:
    x, covered = inputs[0], 0
    while covered < reach:  # Each stage triples the width.
        (x,), shift = m.keep(x) if covered else (x,), min(2 * covered + 1, reach - covered)
        before, after = (m.at(x, *stencils.along(axis, step)) for step in (-shift, shift))
        x, covered = m.maximum(x, m.maximum(before, after)), covered + shift
    return x


@fused
def _bridge(m: Any, margin: _Margin, t: Array, length: float, width: float) -> Array:
    """Return the way from the last pixels to the first ones, as t goes from 0 to 1.

    The slope at each end dies away over the PSF's `width`. That and the margin's `length` are in
    units of the distance between the two slices of an end.
    """
    _, a, b, y, z = margin
    share, past, before = t * t * (3 - 2 * t), t * length, (1 - t) * length
    leaving = z + (z - y) * past / m.abs2(1 + m.abs2(past / width))
    arriving = a + (a - b) * before / m.abs2(1 + m.abs2(before / width))
    return leaving + share * (arriving - leaving)
