"""The blur by a `Field` and its approximate inverse, each as one batch of FFTs."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backend import arrays
from ..backend.arrays import Array
from ..backend.blocks import Blocks, Cuts
from ..backend.compiler.fusion import fused
from ..backend.fft import fast_size, from_spectrum, to_spectrum
from ..backend.vectors import multiply
from .field import interpolated

#: A block's side is worth up to about this many pixels, by the number of axes: it stays in cache.
BLOCK_SIDES = {1: 1 << 14, 2: 512, 3: 128}
#: A block of the inverse is this many PSFs long, and at least and at most this many pixels.
INVERSE_WIDTHS, INVERSE_SIDES = 5, {1: (64, 4096), 2: (48, 192), 3: (24, 96)}
#: The weight of the inverse at points that are hardly seen. The diagonal that stands for it there
#: is a cautious bound, so it is well above 1.
FREEDOM = 6.0


class Axis(NamedTuple):
    """One axis of a varying blur. Places are in pixels of the observed image."""

    nodes: np.ndarray
    #: The index of the PSF's centre.
    center: int
    #: The places of the scene that are blurred.
    span: range
    #: The length of the scene's array, which is periodic, and the index in it of place 0.
    scene: int
    origin: int
    image: int
    #: Whether light that leaves the image comes in at its other end.
    periodic: bool = False


class VaryingBlur:
    """Between two nodes the PSF is linear in the place, so a block there needs only their two.

    A product transforms each block once for each of its corners, and once back. That is five
    transforms of the whole image in 2-D, whatever the number of nodes.
    """

    def __init__(self, psfs: np.ndarray, axes: Sequence[Axis], like: Array) -> None:
        widths = psfs.shape[len(axes) :]
        sources, targets, lefts, ramps = [], [], [], {}
        for a, (axis, width) in enumerate(zip(axes, widths, strict=True)):
            starts, lengths, left = _pieces(axis, width, BLOCK_SIDES[len(axes)])
            side, full = max(lengths), [n + width - 1 for n in lengths]
            sources.append(Cuts(axis.scene, [s + axis.origin for s in starts], lengths, side, True))
            firsts = [s - axis.center for s in starts]
            targets.append(Cuts(axis.image, firsts, full, side + width - 1, axis.periodic))
            lefts.append(left)
            if len(axis.nodes) > 1:
                places = np.add.outer(starts - axis.nodes[left], range(side))
                ramps[a] = np.clip(places / np.diff(axis.nodes)[left, None], 0, 1)
        self._sources, self._targets = Blocks(sources, like), Blocks(targets, like)
        self._sides, self._full = (tuple(c.side for c in cuts) for cuts in (sources, targets))
        self._grid = tuple(map(fast_size, self._full))
        self._ramps = [self._sources.along(a, arrays.to_like(t, like)) for a, t in ramps.items()]
        # Between the corners the PSF is a sum over the products of the ramps, with these factors.
        corners = np.array(
            [
                psfs[
                    np.ix_(
                        *(
                            left + dict(zip(ramps, far, strict=True)).get(a, 0)
                            for a, left in enumerate(lefts)
                        )
                    )
                ]
                for far in itertools.product((0, 1), repeat=len(ramps))
            ]
        )
        differences: np.ndarray = np.ones((1, 1))
        for _ in ramps:
            differences = np.kron(differences, [[1, 0], [-1, 1]])
        factors = np.tensordot(differences / math.prod(self._grid), corners, 1)
        self._transfers = [to_spectrum(arrays.to_like(x, like), self._grid) for x in factors]

    def forward(self, scene: Array) -> Array:
        """Return the image of `scene`."""
        parts = [arrays.contiguous(self._sources.cut(scene))]
        parts += _ramped(parts[0], *self._ramps) if self._ramps else ()
        spectra = [to_spectrum(parts.pop(0), self._grid) for _ in self._transfers]
        total = _sum_of_products(*spectra, *self._transfers)
        del spectra
        return self._targets.add(from_spectrum(total, self._grid, self._full))

    def adjoint(self, image: Array) -> Array:
        """Apply the transpose of `forward`."""
        spectra = list(
            _correlated(to_spectrum(self._targets.cut(image), self._grid), *self._transfers)
        )
        parts = [from_spectrum(spectra.pop(0), self._grid, self._sides) for _ in self._transfers]
        return self._sources.add(_unramped(*parts, *self._ramps) if self._ramps else parts[0])


def _pieces(axis: Axis, width: int, most: int) -> tuple[list[int], list[int], np.ndarray]:
    """Cut the span at the inner nodes, and evenly between them, so that the FFTs cost the least.

    Returns where each piece starts, its length, and the node before it.
    """
    first, last = axis.span.start, axis.span.stop
    edges = np.clip([first, *np.ceil(axis.nodes[1:-1]), last], first, last).astype(int)
    gaps = np.diff(edges)
    sides = {-(-int(gaps.max()) // n) for n in range(1, 65)}
    sides = {side for side in sides if side <= max(most, 4 * width)} or {most}
    side = min(sorted(sides), key=lambda n: (-(-gaps // n)).sum() * (fast_size(n + width - 1) + 4))
    pieces = [
        (start, min(side, stop - start), node)
        for node, (begin, stop) in enumerate(itertools.pairwise(edges.tolist()))
        for start in range(begin, stop, side)
    ]
    starts, lengths, nodes = map(list, zip(*pieces, strict=True))
    return starts, lengths, np.array(nodes)


@fused
def _ramped(_: Any, x: Array, *ramps: Array) -> tuple[Array, ...]:
    """Return `x` times each product of some of the ramps, in the order of binary numbers."""
    parts = [x]
    for ramp in reversed(ramps):
        parts += [part * ramp for part in parts]
    return tuple(parts[1:])


@fused
def _unramped(_: Any, *arguments: Array) -> Array:
    """Return the sum of the parts, each times its product of the ramps that follow them."""
    count = len(arguments).bit_length() - 1
    parts = list(arguments[:-count])
    for ramp in reversed(arguments[-count:]):
        parts = [near + far * ramp for near, far in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


@fused
def _sum_of_products(_: Any, *arguments: Array) -> Array:
    half = len(arguments) // 2
    first, *others = (a * b for a, b in zip(arguments[:half], arguments[half:], strict=True))
    return sum(others, first)


@fused
def _correlated(m: Any, spectrum: Array, *transfers: Array) -> tuple[Array, ...]:
    return tuple(spectrum * m.conj(transfer) for transfer in transfers)


class VaryingInverse:
    """(AᵀA + μ)⁻¹, nearly: overlapping windows, each filtered with 1 / (|H|² + μ) of its own PSF.

    Each window is applied before its filter and after it, so the whole is positive definite.
    """

    def __init__(self, psfs: np.ndarray, axes: Sequence[Axis], like: Array) -> None:
        widths = psfs.shape[len(axes) :]
        cuts, windows, middles = zip(
            *(_windows(axis, width, len(axes)) for axis, width in zip(axes, widths, strict=True)),
            strict=True,
        )
        self._blocks, self._grid = Blocks(cuts, like), tuple(c.side for c in cuts)
        parts = (self._blocks.along(a, arrays.to_like(w, like)) for a, w in enumerate(windows))
        self._window = functools.reduce(multiply, parts)
        local = interpolated(psfs, [axis.nodes for axis in axes], middles)
        for a, (side, width) in enumerate(zip(self._grid, widths, strict=True), len(axes)):
            if width > side:  # A PSF that is longer than the scene wraps onto itself.
                local = np.moveaxis(
                    np.moveaxis(local, a, -1) @ np.eye(side)[np.arange(width) % side], -1, a
                )
        self._power = abs(to_spectrum(arrays.to_like(local, like), self._grid)) ** 2

    def __call__(self, scene: Array, damping: float, seen: Array = None) -> Array:
        """Apply it to `scene`, with μ = `damping`.

        `seen` is the share of each point's light that falls on known pixels: Aᵀ applied to ones.
        """
        spectra = to_spectrum(multiply(self._blocks.cut(scene), self._window), self._grid)
        spectra = _inverted(spectra, self._power, damping, 1 / math.prod(self._grid))
        blocks = multiply(from_spectrum(spectra, self._grid, self._grid), self._window)
        del spectra
        result = self._blocks.add(blocks)
        return result if seen is None else _freed(result, scene, seen, damping)


def _windows(axis: Axis, width: int, ndim: int) -> tuple[Cuts, np.ndarray, np.ndarray]:
    """Return windows around the periodic axis whose squares sum to 1, and their middles."""
    least, most = INVERSE_SIDES[ndim]
    spacing = np.diff(axis.nodes).min(initial=math.inf)
    side = fast_size(
        int(max(min(spacing, most), least, min(INVERSE_WIDTHS * width, most), 2 * width))
    )
    if len(axis.nodes) == 1 or side >= axis.scene:
        whole = Cuts(axis.scene, [0], [axis.scene], axis.scene, True)
        return whole, np.ones((1, axis.scene)), np.array([axis.image / 2])
    count, taper = math.ceil(1.5 * axis.scene / side), side / 3
    # One window lies across the place where the scene's two ends meet.
    starts = (np.arange(count) * axis.scene // count + axis.span.start - side // 2).tolist()
    cuts = Cuts(axis.scene, [start + axis.origin for start in starts], [side] * count, side, True)
    depth = np.minimum(np.arange(side), np.arange(side)[::-1]) + 0.5
    squares = np.tile(
        np.sin(np.pi / 2 * np.sin(np.pi / 2 * np.minimum(depth / taper, 1)) ** 2) ** 2, count
    )
    squares /= np.bincount(cuts.sources(), squares)[cuts.sources()]
    return cuts, np.sqrt(squares).reshape(count, side), np.add(starts, side / 2)


@fused
def _inverted(_: Any, spectrum: Array, power: Array, damping: float, scale: float) -> Array:
    return spectrum * (scale / (power + damping))


@fused
def _freed(m: Any, z: Array, v: Array, seen: Array, damping: float) -> Array:
    """Add what the filters miss at points that are hardly seen, which only the damping holds."""
    seen = m.minimum(m.maximum(seen, 0.0), 1.0)
    return z + FREEDOM * v * (1 / (seen + damping) - 1 / (1 + damping))
