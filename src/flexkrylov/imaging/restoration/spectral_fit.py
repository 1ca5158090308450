"""The fit for one PSF, by completing the image.

If the image covered the whole periodic scene, one division of spectra would be the solve. So the
unknowns here are the pixels that are missing: the margins, the holes, and what saturation cut off.
With them filled in as d, the least that the fit can reach is ‖√G (d − H anchor)‖², where
G = μ / (|H|² + μ). FaFLSQR minimises that, with 1 / G as its preconditioner, which changes with μ.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.compiler.fusion import fused
from ...backend.fft import from_spectrum, pack, to_spectrum, unpack
from ...backend.vectors import at_least, combine, multiply, norm
from ...operators.protocol import Fresh
from .annealing import Pass, Quality
from .fit import Fit
from .observation import Observation

#: The missing pixels converge slowly, so a pass repeats this share of the last solve's change.
CHANGE_MOMENTUM = 0.85
#: The preconditioner is 1 / G at this many times the damping: near the known pixels, the missing
#: ones are less free than G alone says.
SOFTENING = 5.0


class SpectralFit(Fit):
    """Keeps the spectra of the completed image and of the last anchor."""

    def __init__(self, observation: Observation, quality: Quality, method: str) -> None:
        super().__init__(observation, quality, method)
        o, self._size = observation, math.prod(observation.grid)
        self._transfer = o.transfer(1.0)
        # Most columns of a half spectrum stand for two frequencies.
        columns = np.arange(o.grid[-1] // 2 + 1)
        self._count = arrays.to_like(1 + ((columns > 0) & (2 * columns < o.grid[-1])), o.data)
        self._missing = o.missing()
        #: How far each missing pixel may still fall, if any is saturated and so has a bound.
        self._slack: Array = None
        if o.saturated is not None:
            bounded = arrays.cast(self._missing.take(o.padded(o.saturated)), o.data.dtype)
            self._slack = (1 - bounded) * (1e6 * o.channel.contrast)
        self._data = self._last = to_spectrum(o.extended(o.data), o.grid)
        #: The spectrum of what the last solve added to the missing pixels; and that itself.
        self._change: Array = None
        self._rise: Array = None

    def solve(self, scenes: list[Array], this: Pass, most: int) -> Array:
        grid, before, xp = self.observation.grid, self._last, arrays.namespace(self._last)
        if scenes[0] is not None:
            self._last = to_spectrum(scenes[0], grid)
        del scenes[0]
        share = CHANGE_MOMENTUM * (
            self._change is not None and this.momentum > 0 and not self._settled
        )
        change = self._data if self._change is None else self._change
        known = self._last, before, this.momentum, self._data, change, share, self._transfer
        if self._rests() or not (most and self._missing.size):
            if not this.left:
                self.residual = norm(xp.reshape(_left(*known, this.damping, self._count), (-1,)))
                self.residual /= self.observation.noise_norm * math.sqrt(self._size)
            return from_spectrum(_solved(*known, this.damping, 1 / self._size), grid, grid)
        del before, change
        step = self._completed(known, this.damping, most, share)
        spectrum, self._data, self._change = _corrected(*known, this.damping, 1 / self._size, step)
        del known, step
        return from_spectrum(spectrum, grid, grid)

    def _completed(self, known: tuple[Any, ...], damping: float, most: int, share: float) -> Array:
        """Return the spectrum of what the missing pixels are short by."""
        o, missing, xp = self.observation, self._missing, arrays.namespace(self._data)
        root, back = _roots(self._transfer, damping, self._count, 1 / self._size)
        shape = tuple(self._data.shape)

        def flat(spectrum: Array) -> Array:
            return xp.reshape(pack(spectrum), (-1,))

        def half(vector: Array) -> Array:
            return unpack(xp.reshape(vector, (*shape[:-1], -1)))

        A = Fresh(
            (2 * math.prod(shape), missing.size),
            lambda x: flat(to_spectrum(missing.spread(x), o.grid, root)),
            lambda u: missing.take(from_spectrum(half(u), o.grid, o.grid, back)),
        )
        slack, free = self._slack, list[Array]()
        if slack is not None and share:
            slack = combine(1.0, slack, share, self._rise)

        def precondition(v: Array) -> Array:
            # A saturated pixel at its bound stays there, unless the first gradient pulls it up.
            if slack is not None and not free:
                free.append(_free(v, slack))
            spectrum = to_spectrum(missing.spread(multiply(v, free[0]) if free else v), o.grid)
            spectrum = _inverted(spectrum, self._transfer, SOFTENING * damping, 1 / self._size)
            z = missing.take(from_spectrum(spectrum, o.grid, o.grid))
            return multiply(z, free[0]) if free else z

        rise, count = arrays.zeros(missing.size, root), len(self.residuals)
        for solver in self._steps(A, flat(_wanted(*known, root)), precondition, most):
            rise, misfit = solver.x, _misfit(half(solver.residual), root, back, self._size)
            self._record(norm(xp.reshape(misfit, (-1,))))
            del misfit
        if slack is None and len(self.residuals) > count:
            return _step(*known, half(solver.residual), root)
        if slack is not None:
            rise = at_least(rise, -slack)
            self._slack, self._rise = slack + rise, slack + rise - self._slack
        return to_spectrum(missing.spread(rise), o.grid)


def _gap(
    now: Array, before: Array, momentum: float, data: Array, change: Array, share: float, H: Array
) -> tuple[Array, Array]:
    """Return the anchor, and the completed image less the blurred anchor."""
    anchor = now + momentum * (now - before)
    return anchor, data + share * change - H * anchor


def _scene(m: Any, anchor: Array, gap: Array, H: Array, damping: float, scale: float) -> Array:
    return (anchor + m.conj(H) * gap * (1 / (m.power(H) + damping))) * scale


@fused
def _solved(m: Any, *arguments: Any) -> Array:
    *known, damping, scale = arguments
    return _scene(m, *_gap(*known), known[-1], damping, scale)


@fused
def _corrected(m: Any, *arguments: Any) -> tuple[Array, Array, Array]:
    *known, damping, scale, step = arguments
    (anchor, gap), (data, change, share, H) = _gap(*known), known[3:]
    change = share * change + step
    return _scene(m, anchor, gap + step, H, damping, scale), data + change, change


@fused
def _wanted(_: Any, *arguments: Any) -> Array:
    *known, root = arguments
    return _gap(*known)[1] * -root


@fused
def _step(_: Any, *arguments: Any) -> Array:
    *known, residual, root = arguments
    return residual * (-1 / root) - _gap(*known)[1]


@fused
def _roots(m: Any, H: Array, damping: float, count: Array, scale: float) -> tuple[Array, Array]:
    """Return √G, weighted so that a half spectrum has its scene's norm; and that of the adjoint."""
    root = m.sqrt(damping * scale * count / (m.power(H) + damping))
    return root, root / count


@fused
def _misfit(m: Any, residual: Array, root: Array, back: Array, size: float) -> Array:
    """Return the sizes of the part of a residual that lies in the image, and not in the penalty."""
    return m.sqrt(m.power(residual) * (root * back * size))


@fused
def _left(m: Any, *arguments: Any) -> Array:
    """Return the sizes of what a solve with no step leaves of the completed image."""
    *known, damping, count = arguments
    return m.sqrt(m.power(_gap(*known)[1]) * count) * (damping / (m.power(known[-1]) + damping))


@fused
def _inverted(m: Any, spectrum: Array, H: Array, damping: float, scale: float) -> Array:
    return spectrum * ((m.power(H) + damping) * scale)


@fused
def _free(m: Any, gradient: Array, slack: Array) -> Array:
    return m.where(m.maximum(slack, gradient) > 0, 1 + 0 * slack, 0.0)
