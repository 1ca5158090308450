"""The PSF from straight edges: the slanted-edge method of ISO 12233, with a fitted profile.

The pixels beside a slanted edge lie at every distance from it, so together they show the edge
spread function finely. It is fitted with those of round PSFs, Gaussians and disks, none negative.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.optimize
import scipy.special

from ..backend import arrays
from ..errors import InputValueError
from .view import Box, Found, View

#: The side of a piece, and the most pieces that are looked at.
PIECE_SIDE, MAX_PIECES = 800, 9
#: Edges are sought in windows of these sides; so many of each in a piece.
SIDES, WINDOWS = (17, 33, 65, 129), 8
#: No more of a window's pixels are fitted than this.
MAX_PIXELS = 2000
#: A window is at least this many times an edge's σ.
ROOM = 8.0
#: Beyond its noise, a window may miss a straight step by this share of the step's height.
MAX_MISFIT = 0.03
#: Edges below this share of the strongest are passed over.
FAINT = 0.03
#: The step is at least this many times the noise.
MIN_HEIGHT = 6.0
#: An edge this many times as wide as the sharper ones of its direction is soft in the scene itself.
SOFT = 1.2
#: The sizes of the Gaussians, and half the radii of the disks, in units of the edges' σ.
GAUSSIANS, DISKS = np.geomspace(0.5, 3.0, 12), np.linspace(0.7, 1.2, 6)
#: The profile is fitted in bins of this width, out to this distance, in the same unit.
BIN, REACH = 0.1, 8.0


class Edge(NamedTuple):
    """A straight step."""

    #: Along each axis; and the σ of the Gaussian that fits it, in pixels.
    normal: np.ndarray
    sigma: float
    #: For each pixel, its distance from the edge and its value between 0 and 1.
    distances: np.ndarray
    values: np.ndarray
    #: The inverse of the variance of those values.
    weight: float


def find(view: View) -> Found:
    """Return the PSF of the sharpest straight edges."""
    edges = [edge for box in view.pieces(PIECE_SIDE, MAX_PIECES) for edge in _edges(view, box)]
    if not edges:
        raise InputValueError(
            "the image shows no straight edge between two even areas; pass a crop that has one, "
            "such as a roof or a slanted chart, or a model such as mtf:0.25"
        )
    groups = [[e for e in edges if abs(e.normal).argmax() == axis] for axis in (0, 1)]
    groups = [_sharpest(group) for group in groups if group]
    edges = [edge for group in groups for edge in group]
    normals, sigmas = np.array([e.normal for e in edges]), np.array([e.sigma for e in edges])
    weights = np.array([e.weight * len(e.values) ** 0.5 for e in edges])
    widths = np.full(2, np.average(sigmas, weights=weights))
    if len(groups) == 2 and np.ptp(normals[:, 0] ** 2) > 0.5:
        roots = np.sqrt(weights)
        variances = scipy.optimize.nnls(normals**2 * roots[:, None], sigmas**2 * roots)[0]
        widths = np.sqrt(np.maximum(variances, 0.01))
    shares = _mixture(edges)
    psf = _kernel(shares, widths)
    values = [abs(_transforms(np.array([math.pi * width]))[0] @ shares) for width in widths]
    sizes, at_nyquist = (
        " × ".join(dict.fromkeys(f"{x:.2f}" for x in numbers)) for numbers in (widths, values)
    )
    origin = f"from {len(edges)} stretches of edge, σ {sizes} pixels, MTF {at_nyquist} at Nyquist"
    return Found(psf if len(view.shape) == 2 else psf.sum(axis=0), origin)


def _sharpest(edges: list[Edge]) -> list[Edge]:
    weights = [edge.weight * len(edge.values) ** 0.5 for edge in edges]
    usual = np.quantile([e.sigma for e in edges], 0.25, weights=weights, method="inverted_cdf")
    return [edge for edge in edges if usual / SOFT <= edge.sigma <= SOFT * usual]


def _edges(view: View, box: Box) -> Iterator[Edge]:
    image = np.atleast_2d(arrays.to_host(view.read(box))).astype(float)
    if not (known := np.isfinite(image)).any():
        return
    filled = np.where(known, image, np.median(image[known]))
    down, across = (scipy.ndimage.gaussian_filter(filled, 1.5, order) for order in ((1, 0), (0, 1)))
    slopes = across + 1j * down
    for side in SIDES:
        # Squaring makes opposite slopes alike, and slopes at right angles cancel.
        aligned, power = (
            scipy.ndimage.uniform_filter(x, side) for x in (slopes**2, abs(slopes) ** 2)
        )
        scores = abs(slopes) * (abs(aligned) / (power + 1e-300)) ** 4
        tops = np.argwhere(
            (scores == scipy.ndimage.maximum_filter(scores, side // 2))
            & (scores > FAINT * scores.max())
        )
        tops = tops[np.argsort(-scores[*tops.T], kind="stable")]
        steep = abs(down[*tops.T]) > abs(across[*tops.T])
        for top in (*tops[steep][:WINDOWS], *tops[~steep][:WINDOWS]):
            window = tuple(slice(max(i - side // 2, 0), i + side // 2 + 1) for i in top)
            middle = top - [part.start for part in window]
            if edge := _fitted(image[window], middle, float(np.angle(slopes[*top]))):
                yield edge


def _fitted(window: np.ndarray, middle: np.ndarray, angle: float) -> Edge | None:
    """Return the edge through about `middle`, if the `window` holds that and nothing else."""
    known = np.isfinite(window)
    (y, x), values = (np.argwhere(known) - middle).T, window[known]
    if len(values) < max(0.7 * window.size, 12) or not np.ptp(values):
        return None
    some = np.sort(np.random.default_rng(0).permutation(len(values))[:MAX_PIXELS])
    y, x, values = y[some], x[some], (values[some] - values.min()) / np.ptp(values)

    def distances(p: np.ndarray) -> np.ndarray:
        return np.asarray(y * math.sin(p[0]) + x * math.cos(p[0]) - p[1])

    def misses(p: np.ndarray) -> np.ndarray:
        return np.asarray(p[3] + p[4] * scipy.special.ndtr(distances(p) / p[2]) - values)

    p = scipy.optimize.least_squares(misses, (angle, 0, 1.5, 0, 1), method="lm", max_nfev=60).x
    p[0] = p[0] if len(window) > 1 else angle
    rest, reach = misses(p), min(distances(p).max(), -distances(p).min())
    noise, misfit = 1.05 * float(np.median(abs(np.diff(rest)))), float(np.std(rest))
    if not (
        0.1 < p[2] < 2 * reach / ROOM
        and p[4] > MIN_HEIGHT * noise
        and misfit < math.hypot(MAX_MISFIT * p[4], 1.2 * noise)
    ):
        return None
    normal, weight = np.array([math.sin(p[0]), math.cos(p[0])]), 1 / (misfit / p[4] + 1e-3) ** 2
    return Edge(normal, p[2], distances(p), (values - p[3]) / p[4], weight)


def _transforms(frequencies: np.ndarray) -> np.ndarray:
    """Return the MTF of each round PSF along a last axis, at `frequencies` in radians a σ."""
    u = np.maximum(frequencies, 1e-9)[..., None]
    disks = scipy.special.j1(2 * DISKS * u) / (DISKS * u) * np.exp(-((0.2 * u) ** 2) / 2)
    return np.concatenate([np.exp(-((GAUSSIANS * u) ** 2) / 2), disks], axis=-1)


def _mixture(edges: list[Edge]) -> np.ndarray:
    """Return the share of each round PSF in the one that has the profile of `edges`."""
    places = np.concatenate([e.distances / e.sigma for e in edges])
    # The profile is odd about its middle, so its two halves are folded onto each other.
    values = np.sign(places) * (np.concatenate([e.values for e in edges]) - 0.5)
    weights = np.concatenate([np.full(len(e.values), e.weight) for e in edges])
    bins = np.minimum(abs(places) / BIN, REACH / BIN).astype(int)
    totals, at, means = (np.bincount(bins, weights * x) for x in (1, abs(places), values))
    at, means, roots = at / (totals + 1e-300), means / (totals + 1e-300), np.sqrt(totals)
    frequencies = np.arange(0.005, 20, 0.01)
    profiles = np.sin(np.outer(at, frequencies)) / frequencies @ _transforms(frequencies)
    shares = scipy.optimize.nnls(profiles * roots[:, None], means * roots, maxiter=10_000)[0]
    return np.asarray(shares / shares.sum())


def _kernel(shares: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return the kernel whose own transform is the mixture's MTF."""
    widest = np.concatenate([GAUSSIANS, DISKS])[shares > 0.01].max()
    sides = [2 * math.ceil(4 * widest * width) + 1 for width in widths]
    y, x = np.ix_(*(2 * np.pi * np.fft.fftfreq(n) * w for n, w in zip(sides, widths, strict=True)))
    psf = np.fft.fftshift(np.fft.ifft2(_transforms(np.hypot(y, x)) @ shares).real).clip(0)
    return np.asarray(psf / psf.sum())
