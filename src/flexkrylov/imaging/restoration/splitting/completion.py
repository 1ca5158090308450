"""The data step for one PSF, by completing the image (after Reeves, IEEE TIP 14, 2005).

If the image d covered the whole periodic grid, the step would be one division of spectra, with H
the optical transfer function (OTF):

    x = z + Hᴴ (d − H z) / (|H|² + μ),    at a cost of ‖√G (d − H z)‖²,    G = μ / (|H|² + μ).

So the unknowns are the pixels of d that are missing: margins, holes, and what clipping cut off;
and the errors of those that have less weight than the rest. The Krylov method minimises that cost
over them, with 1 / G as its preconditioner.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ....backend import arrays
from ....backend.arrays import Array
from ....backend.compiler.fusion import fused
from ....backend.fft import from_spectrum, pack, to_spectrum, unpack
from ....backend.vectors import norm
from ....operators.protocol import Products
from ..observation import Observation
from .data_step import DataStep
from .missing import MissingPixels
from .schedule import Pass, Quality

#: The missing pixels converge slowly, so a pass repeats this share of the last one's change.
CHANGE_MOMENTUM = 0.85
#: The preconditioner is 1 / G at this many times the damping: near the known pixels, the missing
#: ones are less free than G alone says.
PRECONDITIONER_DAMPING = 5.0
#: Margins of less than this share of the scene are thin. If nothing else is missing, the first pass
#: leaves them, since it knows too little of the scene; and later ones take one step, and seldom.
THIN, THIN_SKIPPED, THIN_TOLERANCE = 0.06, 8, 4.0
#: They take none at all if the tolerance is this many times their share.
WORTH = 20.0


class Spectra(NamedTuple):
    """The state of the data step, in Fourier space."""

    #: The last two results of the prior step; z lies `momentum` times their difference further on.
    anchor: Array
    previous_anchor: Array
    #: The completed image and its last change, of which the share `repeat` is added again.
    data: Array
    change: Array
    otf: Array
    momentum: float = 0.0
    repeat: float = 0.0
    damping: float = 0.0


class Completion(DataStep):
    """Completes the image a little further in each pass."""

    def __init__(self, observation: Observation, quality: Quality, method: str) -> None:
        super().__init__(observation, quality, method)
        scene, image = observation.scene, observation.data
        self._grid, self._size = scene.grid, math.prod(scene.grid)
        # Most columns of a half spectrum stand for two frequencies.
        columns = np.arange(scene.grid[-1] // 2 + 1)
        self._multiplicity = arrays.to_like(
            1 + ((columns > 0) & (2 * columns < scene.grid[-1])), image
        )
        self._missing, self._has_changed = MissingPixels(observation), False
        weights, widths = observation.weights, scene.kernel.values.shape
        share = 1 - math.prod(n / (n + k - 1) for n, k in zip(scene.shape, widths, strict=True))
        if share < THIN and weights.holes is None and not self._missing.is_tracked:
            steps, tolerance = (
                int(quality.tolerance < WORTH * share),
                THIN_TOLERANCE * quality.tolerance,
            )
            self._quality = quality._replace(steps=steps, tolerance=tolerance)
            self._skipping, self._most_skipped = 1, THIN_SKIPPED
        data = to_spectrum(scene.extended(image), scene.grid)
        self._state = Spectra(data, data, data, data, scene.otf(image, 1.0))

    def set_anchor(self, z: Array) -> None:
        self._state = self._state._replace(anchor=to_spectrum(z, self._grid))

    def _solve(self, this: Pass, steps: int) -> Array:
        repeats = self._has_changed and this.momentum > 0 and not self._converged
        state = self._state._replace(
            momentum=this.momentum, repeat=CHANGE_MOMENTUM * repeats, damping=this.damping
        )
        data, change = state.data, state.change
        if steps and self._missing.size:
            x, data, change = _corrected(state, self._shortfall(state, steps), 1 / self._size)
            self._has_changed = True
        else:
            if not this.left:
                sizes = _residual_sizes(state, self._multiplicity)
                self.residual = _norm(sizes) / self._noise_norm / math.sqrt(self._size)
                del sizes
            x = _divided(state, 1 / self._size)
        self._state = state = Spectra(state.anchor, state.anchor, data, change, state.otf)
        return from_spectrum(x, self._grid, self._grid)

    def _shortfall(self, state: Spectra, steps: int) -> Array:
        """Return the spectrum of what the missing pixels are short by."""
        missing, grid, shape = self._missing, self._grid, tuple(state.data.shape)
        xp, scale = arrays.namespace(state.data), 1 / self._size
        root, adjoint_root = _roots(state.otf, state.damping, self._multiplicity, scale)

        def flat(spectrum: Array) -> Array:
            return xp.reshape(pack(spectrum), (-1,))

        def half(vector: Array) -> Array:
            return unpack(xp.reshape(vector, (*shape[:-1], -1)))

        def inverse(v: Array) -> Array:
            spectrum = to_spectrum(missing.spread(v), grid)
            spectrum = _inverted(spectrum, state.otf, PRECONDITIONER_DAMPING * state.damping, scale)
            return missing.take(from_spectrum(spectrum, grid, grid))

        rows, stiffness = 2 * math.prod(shape), missing.stiffness
        precondition = missing.begin(state.repeat, inverse, PRECONDITIONER_DAMPING * state.damping)
        A = Products(
            (rows, missing.size),
            lambda x: flat(to_spectrum(missing.spread(x), grid, root)),
            lambda u: missing.take(from_spectrum(half(u), grid, grid, adjoint_root)),
        )
        sides = [flat(_right_side(state, root))]
        if stiffness is not None:
            A, sides = (
                _over_diagonal(A, stiffness),
                [xp.concat([*sides, -stiffness * missing.moved])],
            )
        rise = arrays.zeros(missing.size, root)
        for solver in self._iterates(A, sides.pop(), precondition, steps):
            rise, residual = solver.x, half(solver.residual[:rows])
            self._record(_norm(_misfit(residual, root, adjoint_root, self._size)))
        if not missing.is_tracked and self.residuals:  # The residual gives it with no FFT.
            return _from_residual(state, residual, root)
        return to_spectrum(missing.spread(missing.within_bounds(rise)), grid)


def _over_diagonal(A: Products, diagonal: Array) -> Products:
    """Return [A; diag(`diagonal`)]."""
    xp, (rows, columns) = arrays.namespace(diagonal), A.shape
    return Products(
        (rows + columns, columns),
        lambda x: xp.concat([A.matvec(x), diagonal * x]),
        lambda u: A.rmatvec(u[:rows]) + diagonal * u[rows:],
    )


def _norm(x: Array) -> float:
    return norm(arrays.namespace(x).reshape(x, (-1,)))


def _z(s: Spectra) -> Array:
    return s.anchor + s.momentum * (s.anchor - s.previous_anchor)


def _gap(s: Spectra) -> Array:
    """Return d − H z."""
    return s.data + s.repeat * s.change - s.otf * _z(s)


def _x(m: Any, s: Spectra, gap: Array) -> Array:
    return _z(s) + m.conj(s.otf) * gap * (1 / (m.abs2(s.otf) + s.damping))


@fused
def _divided(m: Any, s: Spectra, scale: float) -> Array:
    return _x(m, s, _gap(s)) * scale


@fused
def _corrected(m: Any, s: Spectra, shortfall: Array, scale: float) -> tuple[Array, Array, Array]:
    """Return x, the completed image and its change, once that has gained its `shortfall`."""
    change = s.repeat * s.change + shortfall
    return _x(m, s, _gap(s) + shortfall) * scale, s.data + change, change


@fused
def _right_side(_: Any, s: Spectra, root: Array) -> Array:
    return _gap(s) * -root


@fused
def _from_residual(_: Any, s: Spectra, residual: Array, root: Array) -> Array:
    return residual * (-1 / root) - _gap(s)


@fused
def _roots(m: Any, H: Array, damping: float, multiplicity: Array, scale: float) -> Any:
    """Return √G, weighted so that a half spectrum has its image's norm; and that of the adjoint."""
    root = m.sqrt(damping * scale * multiplicity / (m.abs2(H) + damping))
    return root, root / multiplicity


@fused
def _misfit(m: Any, residual: Array, root: Array, adjoint_root: Array, size: float) -> Array:
    """Return the sizes of the part of a residual that lies in the image, and not in the penalty."""
    return m.sqrt(m.abs2(residual) * (root * adjoint_root * size))


@fused
def _residual_sizes(m: Any, s: Spectra, multiplicity: Array) -> Array:
    """Return |d − H x| for the x that takes no Krylov step."""
    return m.sqrt(m.abs2(_gap(s)) * multiplicity) * (s.damping / (m.abs2(s.otf) + s.damping))


@fused
def _inverted(m: Any, spectrum: Array, H: Array, damping: float, scale: float) -> Array:
    return spectrum * ((m.abs2(H) + damping) * scale)
