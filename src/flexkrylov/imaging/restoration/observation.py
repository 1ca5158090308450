"""One channel of one tile, as a least-squares problem on the larger scene that it shows part of."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...backend import arrays, pool
from ...backend.arrays import Array
from ...backend.compiler.fusion import fused
from ...backend.convolution import apply_transfer, transfer_function
from ...backend.fft import corner, fast_size
from ...backend.subsets import Subset
from ...backend.vectors import at_least
from ...operators.mirror import Mirror
from ...operators.varying import Axis, VaryingBlur
from ...psfs.kernel import Kernel
from ..measurement.patch_spectra import laplacian
from ..measurement.survey import Channel
from ..options import Options
from .floor import floor_of

#: Pixels added to what the PSF reaches, to keep opposite edges of the periodic scene apart.
GAP = 8
#: Holes are first filled from their surroundings, at these scales in pixels, coarsest first.
FILL_SCALES = (48.0, 8.0, 1.5)
#: No pixel is trusted more than this many times a typical one, in variance.
MAX_TRUST = 4.0
#: The error of the PSF is taken to vary over the image if on average it is this many times sigma.
UNEVEN = 1.2
#: It spreads over this many widths of the PSF, and its power is this many times the detail's.
SPREAD, DETAIL_GAIN = 0.5, 4.0


def scene_shape(
    shape: tuple[int, ...], kernels: Sequence[Kernel], boundary: str
) -> tuple[int, ...]:
    """Return the periodic grid on which an image of `shape` is restored."""
    if boundary == "periodic":
        return shape
    reach = np.max(
        [k.reach(shape) if boundary == "unknown" else k.values.shape for k in kernels], 0
    )
    axes = zip(shape, reach.tolist(), strict=True)
    return tuple(fast_size(n + k - 1 + GAP) if n > 1 else 1 for n, k in axes)


class Observation:
    """The image lies in the corner of the scene; the margins on all sides wrap around behind it.

    Attributes
    ----------
    data
        The image, with its holes filled.
    holes, saturated
        Where pixels are left out, and where they say only that the light was at least that
        bright; None if nowhere.
    known
        The expected sum of squares of the noise, over sigma².
    floor
        What the scene must not go below: a number, or a scene.
    variance
        The variance of the noise over sigma², on the whole scene; None if it is 1 throughout.
    """

    def __init__(
        self, image: Array, channel: Channel, grid: tuple[int, ...], options: Options
    ) -> None:
        self.channel, self.grid, self._boundary = channel, grid, options.boundary
        self.shape = tuple(image.shape)
        self._xp = xp = arrays.namespace(image)
        self.data, self.holes, self.variance = image, None, None
        self.known: float = math.prod(self.shape)
        if not math.isfinite(float(xp.sum(image))):
            self._fill_holes(xp.isfinite(image))
        if (variance := self._variance()) is not None:
            self.variance = at_least(variance, 1 / MAX_TRUST)
            self.known *= float(xp.mean(self.crop(self.variance))) if options.in_passes else 1
        self.saturated = None
        if channel.saturation < math.inf and xp.any(saturated := image >= channel.saturation):
            self.saturated = saturated
        self.floor = floor_of(self.data, channel, options, self.smoothed)

    @property
    def noise_norm(self) -> float:
        """The norm of the noise."""
        return self.channel.sigma * math.sqrt(max(self.known, 1))

    def crop(self, scene: Array) -> Array:
        """Return the part of `scene` that lies under the image."""
        return scene[corner(self.shape)]

    def transfer(self, scale: float | None = None) -> Array:
        """Return the PSF's spectrum on the scene times `scale`: by default 1 / its pixels."""
        kernel = self.channel.kernel
        return transfer_function(kernel.values, self.grid, kernel.center, self.data, scale)

    def axes(self) -> list[Axis]:
        """Return how a field's blur takes the scene to the image."""
        kernel, periodic = self.channel.kernel, self._boundary == "periodic"
        axes = zip(
            kernel.nodes, kernel.center, kernel.values.shape, self.grid, self.shape, strict=True
        )
        return [
            Axis(nodes, c, range(n) if periodic else range(c + 1 - k, n + c), size, 0, n, periodic)
            for nodes, c, k, size, n in axes
        ]

    def blurred(self, scene: Array) -> Array:
        """Return the image that `scene` would give."""
        if self.channel.kernel.varies:
            return VaryingBlur(self.channel.kernel.psfs, self.axes(), scene).forward(scene)
        return apply_transfer(scene, self.transfer(), self.grid, self.shape)

    def extended(self, image: Array) -> Array:
        """Return a scene with `image` in it, and margins that lead smoothly from edge to edge."""
        scene = arrays.assign(pool.empty_like(self.grid, image), corner(self.shape), image)
        for axis, (n, size) in enumerate(zip(self.shape, self.grid, strict=True)):
            if size > n:
                before, after = [slice(None)] * axis, [slice(0, k) for k in self.shape[axis + 1 :]]
                t = ((np.arange(size - n) + 0.5) / (size - n)).reshape(-1, *[1] * len(after))
                ends = (scene[*before, i : i + 1, *after] for i in (0, 1, n - 2, n - 1))
                margin = (*before, slice(n, size), *after)
                values = _bridge(scene[margin], *ends, arrays.to_like(t * t * (3 - 2 * t), image))
                scene = arrays.assign(scene, margin, values)
        return scene

    def smoothed(self, width: float | Sequence[float], scene: Array = None) -> Array:
        """Return `scene`, by default the image's, under a blur like a Gaussian of `width`."""
        scene = self.extended(self.data) if scene is None else scene
        terms = zip(np.broadcast_to(width, len(self.grid)), laplacian(self.grid), strict=True)
        factors = (arrays.to_like(np.exp(-w * w / 2 * term), scene) for w, term in terms)
        transfer = math.prod(factors, start=1 / math.prod(self.grid))
        return apply_transfer(scene, transfer, self.grid, self.grid)

    def constrained(self, scene: Array) -> Array:
        """Return `scene` with what is known of it enforced: its margins, and its floor."""
        if self._boundary == "zero":
            image = self.crop(at_least(scene, self.floor))
            return arrays.assign(arrays.zeros(self.grid, scene), corner(self.shape), image)
        if self._boundary == "reflective":
            margins = np.subtract(self.grid, self.shape)
            before = (
                margins
                + 2 * (np.array(self.channel.kernel.values.shape) // 2 - self.channel.kernel.center)
            ) // 2
            mirrored = Mirror(self.shape, before.tolist(), (margins - before).tolist()).extend(
                self.crop(scene)
            )
            scene = self._xp.roll(
                mirrored, tuple((-before).tolist()), axis=tuple(range(scene.ndim))
            )
        return (
            scene
            if isinstance(self.floor, float) and self.floor == -math.inf
            else at_least(scene, self.floor)
        )

    def finished(self, scene: Array) -> Array:
        """Return `constrained`, taking the light that a local floor adds from nearby points."""
        raised = self.constrained(scene)
        if isinstance(self.floor, float) or self._boundary in ("zero", "reflective"):
            return raised
        width = [1.0 + w for w in self.channel.kernel.widths(0.25)]
        above = raised - self.floor
        added, there = (self.smoothed(width, x) for x in (raised - scene, above))
        return _taken_back(raised, above, added, there, 1e-3 * self.channel.sigma)

    def padded(self, flags: Array) -> Array:
        """Return a scene that has `flags` under the image, and is false elsewhere."""
        return arrays.assign(arrays.zeros(self.grid, flags), corner(self.shape), flags)

    def missing(self) -> Subset:
        """Return where on the scene the blurred value is not known."""
        if not (parts := [part for part in (self.holes, self.saturated) if part is not None]):
            return Subset.margins(self.shape, self.grid, self.data)
        flags = self._xp.ones(self.grid, dtype=self._xp.bool, device=arrays.device(self.data))
        return Subset.where(
            arrays.assign(flags, corner(self.shape), functools.reduce(operator.or_, parts))
        )

    def _variance(self) -> Array | None:
        """Return the variance over sigma². It grows with the light, and with a PSF's error."""
        channel = self.channel
        # Beyond the typical contrast, which sigma allows for everywhere.
        uneven = channel.psf_error * channel.contrast > UNEVEN * channel.sigma
        if not channel.gain and not uneven:
            return None
        scene = self.smoothed(1.0)
        variance = 1 + channel.gain / channel.sigma / channel.sigma * (scene - channel.level)
        if uneven:
            width = max(1, *channel.kernel.widths(0.25))
            detail = (scene - self.smoothed(width, scene)) * (channel.psf_error / channel.sigma)
            spread = self.smoothed(SPREAD * width, detail * detail) * DETAIL_GAIN
            variance = variance + at_least(spread - 1, 0.0)
        return variance

    def _fill_holes(self, known: Array) -> None:
        xp = self._xp
        self.known = int(xp.count_nonzero(known))
        self.holes, weights = ~known, arrays.cast(known, self.data.dtype)
        level = self.channel.level
        deviation = xp.where(known, self.data - level, xp.zeros_like(self.data))
        fill = xp.zeros_like(deviation)
        for width in FILL_SCALES:
            total, count = (self.crop(self.smoothed(width, x)) for x in (deviation, weights))
            fill = (total + 1e-3 * fill) / (count + 1e-3)
        self.data = xp.where(known, self.data, fill + level)


@fused
def _bridge(_: Any, __: Array, a: Array, b: Array, y: Array, z: Array, share: Array) -> Array:
    return 0.5 * (y + z + (a + b - y - z) * share)


@fused
def _taken_back(
    m: Any, scene: Array, above: Array, added: Array, there: Array, tiny: float
) -> Array:
    return scene - above * m.minimum(m.maximum(added, 0.0) / m.maximum(there, tiny), 1.0)
