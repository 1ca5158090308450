"""M⁻¹ for a `Blur`, from its transfer function H.

M⁻¹ = S C⁻¹ S. C = c |H|² + w̄ LᴴL is the Hessian with the weights at their geometric mean w̄, which
an FFT inverts. The diagonal S² is the ratio of C's diagonal to the true Hessian's.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.compiler import stencils
from ...backend.compiler.fusion import fused
from ...backend.convolution import apply_transfer, transfer_function
from ...backend.vectors import at_least, multiply
from ...operators.blur import Blur
from ...operators.mirror import Mirror
from ...operators.protocol import apply_by_parts
from .penalties import Differences, Penalty

#: C is at least this share of its largest value: the margins of the scene are not periodic.
LEAST = 1e-3
#: No point of the scene counts as seen less than this.
UNSEEN = 1e-2
#: Below this, the weights of total variation differ too much from their mean, and a diffusion is
#: the better M⁻¹.
LEAST_SMOOTHING = 0.015


class BlurMetric:
    """For L = I or a `Gradient`."""

    def __init__(self, blur: Blur, penalty: Penalty, like: Array) -> None:
        self._shape, self._differences = blur.scene_shape, isinstance(penalty, Differences)
        real = abs(like[:1])
        otf = transfer_function(blur.psf, self._shape, blur.center, real, 1.0)
        self._power, self._energy = abs(otf) ** 2, float(np.sum(blur.psf**2))
        # The diagonal of AᴴA, which falls to 0 in the margins of the scene.
        squared = Blur(blur.psf**2, blur.image_shape, blur.boundary, blur.center)
        seen = squared.rmatvec(arrays.zeros(blur.image_shape, real) + 1)
        self._seen, self._blur = at_least(seen, UNSEEN * self._energy), blur
        self._peak = float(np.sum(abs(blur.psf))) ** 2
        waves = np.ix_(*map(np.fft.fftfreq, self._shape[:-1]), np.fft.rfftfreq(self._shape[-1]))
        laplacian = sum(2 - 2 * np.cos(2 * np.pi * f) for f in waves)
        self._roughness = arrays.to_like(laplacian, real) if self._differences else 1.0

    @staticmethod
    def suits(A: object, penalty: Penalty) -> bool:
        """Say whether there is such a metric for `A` and `penalty`."""
        if not (isinstance(A, Blur) and isinstance(A.psf, np.ndarray) and A.dtype.kind == "f"):
            return False
        if isinstance(penalty, Differences):
            return penalty.groups.shape[1:] == A.scene_shape
        return type(penalty) is Penalty and penalty.groups.size == 1

    def is_good_at(self, smoothing: float) -> bool:
        """Say whether to use it, when ε is this share of max |L x|."""
        return smoothing > LEAST_SMOOTHING or not self._differences

    def start(self, b: Array) -> Array | None:
        """Return a start for total variation: the image, mirrored into the scene's margins."""
        blur, xp, total = self._blur, arrays.namespace(b), float(self._blur.psf.sum())
        if not self._differences or total**2 < self._peak / 4:
            return None
        before = [part.start for part in blur.region]
        after = [n - part.stop for n, part in zip(blur.scene_shape, blur.region, strict=True)]
        scene = Mirror(blur.image_shape, before, after).extend(xp.reshape(b, blur.image_shape))
        return xp.reshape(scene, (-1,)) / total

    def inverse(self, g: Array, c: float, W: Array) -> Array:
        """Return M⁻¹ g, where `c` is the loss's mean curvature by A x."""
        xp, shape = arrays.namespace(g), self._shape
        W, count = xp.reshape(W, shape), 2 * stencils.rank(shape) if self._differences else 1
        mean = xp.exp(xp.mean(xp.log(W + 1e-3 * LEAST * c * self._peak)))
        diagonal = stencils.run(_links, [W], [], stencils.rank(shape)) if self._differences else W
        S = _scaling(diagonal, self._seen, mean * count, c, self._energy)
        inverse = _inverse(self._power, self._roughness, mean, c, LEAST * c * self._peak)
        inverse = inverse / math.prod(shape)

        def apply(v: Array) -> Array:
            return multiply(apply_transfer(multiply(v, S), inverse, shape, shape), S)

        return xp.reshape(apply_by_parts(apply, xp.reshape(g, shape)), (-1,))


def _links(m: Any, inputs: list[Array], _: list[float], ndim: int) -> Array:
    """Return the diagonal of Dᵀ W D."""
    return sum((m.at(inputs[0], *stencils.along(a, -1)) for a in range(ndim)), ndim * inputs[0])


@fused
def _scaling(m: Any, diagonal: Array, seen: Array, mean: Array, c: float, energy: float) -> Array:
    return m.sqrt((c * energy + mean) / (c * seen + diagonal))


@fused
def _inverse(_: Any, power: Array, roughness: Array, mean: Array, c: float, least: float) -> Array:
    return 1 / (c * power + mean * roughness + least)
