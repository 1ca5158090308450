"""From a PSF as people have it to one that can be used: grey, unit sum, centred and trimmed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import notices
from ..errors import InputTypeError, InputValueError
from ..operators.blur import checked_center, checked_psf
from ..operators.field import Field, nodes_in
from . import measured
from .kernel import Kernel, profile

#: Borders are trimmed while they hold no more than this share of the PSF's light.
TRIMMED_SHARE = 1e-6
#: A peak this many pixels or more from the middle, along some axis, is off centre.
MIN_OFFSET = 2
#: Light that is centred within this of the edge of a pixel is centred on that edge.
BETWEEN = 0.1
#: A PSF may be this many times as wide as the image, or this many pixels if that is more.
MAX_WIDTH_RATIO, ALWAYS_ALLOWED = 4, 256


def check_width(what: str, widths: Sequence[int], shape: Sequence[int]) -> None:
    """Refuse a PSF so much wider than the image that a number must have been mistyped."""
    for width, n in zip(widths, shape, strict=True):
        if width > (most := max(MAX_WIDTH_RATIO * n, ALWAYS_ALLOWED)):
            raise InputValueError(
                f"{what} is {width} pixels wide, along an axis of {n}, for which the limit is "
                f"{most}; check its numbers and their units"
            )


def prepare(psf: Any, shape: tuple[int, ...], center: Any = None, pedestal: Any = "auto") -> Kernel:
    """Return the kernel for an image of `shape`; `deblur` documents `center` and `pedestal`."""
    ndim = len(shape)
    if isinstance(psf, Field):
        kernel = Kernel(psf.psfs.astype(float), (0,) * ndim, _fitting_nodes(psf, shape))
    elif (values := checked_psf(psf, ndim)).dtype.kind == "c":
        raise InputTypeError("psf is complex; pass the intensity, abs(psf) ** 2")
    else:
        kernel = Kernel.of(values.astype(float), (0,) * ndim)
    if pedestal != "auto" and (isinstance(pedestal, str) or not np.isfinite(pedestal)):
        raise InputValueError(f"psf_pedestal is {pedestal!r}; pass a number or 'auto'")
    psfs, pedestals, noises = kernel.psfs, [], []
    if center is None and measured.is_wrapped(kernel.values):
        psfs = np.fft.fftshift(psfs, tuple(range(ndim, 2 * ndim)))
        notices.warn(
            "the PSF was wrapped round its corners, as for an FFT, and was moved to the middle; "
            "to keep it as it is, set psf_center (--psf-center)"
        )
    for node in np.ndindex(psfs.shape[:ndim]):
        peak = float(abs(psfs[node]).max())
        values = psfs[node] / peak
        if pedestal == "auto":
            values, level, noise = measured.cleaned(values, None)
            pedestals.append(level * peak * (level > noise))
            noises.append(noise * peak)
        elif pedestal:
            values = measured.cleaned(values, pedestal / peak).values
        if not values.sum() > 1e-6 * abs(values).sum():
            name = f"the PSF at node {node}" if kernel.varies else "psf"
            raise InputValueError(
                f"{name} does not have a positive sum; pass a bright point on a dark ground"
            )
        psfs[node] = values / values.sum()
    if any(pedestals):
        notices.warn(
            f"the PSF stands on a pedestal of {max(pedestals):.4g}, which was subtracted; "
            "to keep it or give another, set psf_pedestal (--psf-pedestal)"
        )
    elif any(noises):
        notices.warn(
            f"the PSF has noise of {max(noises):.2g} around it, which was cut off; "
            "to keep it, set psf_pedestal (--psf-pedestal) to 0"
        )
    mean = psfs.mean(axis=tuple(range(ndim)))
    return _trimmed(
        Kernel(psfs, _center(mean, center, any(pedestals + noises)), kernel.nodes), shape
    )


def _fitting_nodes(field: Field, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    nodes = nodes_in(field, shape)
    for places, n in zip(nodes, shape, strict=True):
        if len(places) > 1 and (places[0] > n - 1 or places[-1] < 0 or np.ptp(places) <= 1 < n / 8):
            raise InputValueError(
                f"the field has nodes from {places[0]:g} to {places[-1]:g} along an axis of {n} "
                "pixels, so it does not fit the image; give positions in pixels of this image"
            )
    return nodes


def resampled(kernel: Kernel, steps: Sequence[float]) -> Kernel:
    """Return `kernel` in pixels `steps` of its own long, each with the light that it covers."""
    from scipy.interpolate import CubicSpline

    psfs, center, ndim = kernel.psfs, list(kernel.center), len(steps)
    for axis, step in enumerate(steps):
        if step != 1 and (n := psfs.shape[ndim + axis]) > 1:
            before, after = (
                math.ceil((k + 0.5) / step - 0.5) for k in (center[axis], n - 1 - center[axis])
            )
            # A symmetric PSF with an even side has its centre between two pixels.
            offset = np.average(range(n), weights=profile(kernel.values, axis)) - center[axis]
            middle = center[axis] + (0.5 if abs(offset + 0.5) > BETWEEN else 0.0)
            edges = np.clip(middle + step * (np.arange(-before, after + 2) - 0.5), 0, n)
            edges[0], edges[-1] = 0, n
            matrix = np.diff(CubicSpline(np.arange(n + 1), np.tri(n + 1, n, -1))(edges), axis=0)
            psfs = np.moveaxis(np.tensordot(matrix, psfs, (1, ndim + axis)), 0, ndim + axis)
            center[axis] = before
    psfs = psfs.clip(0) if kernel.psfs.min() >= 0 else psfs
    return Kernel(_unit_sums(psfs), tuple(center), kernel.nodes)


def _unit_sums(psfs: np.ndarray) -> np.ndarray:
    return np.asarray(psfs / psfs.sum(tuple(range(psfs.ndim // 2, psfs.ndim)), keepdims=True))


def _center(values: np.ndarray, center: Any, had_ground: bool) -> tuple[int, ...]:
    peak = tuple(int(i) for i in np.unravel_index(values.argmax(), values.shape))
    if isinstance(center, str):
        if center not in ("peak", "middle"):
            raise InputValueError(f"psf_center is {center!r}; pass 'peak', 'middle' or an index")
        return peak if center == "peak" else checked_center(None, values.shape)
    index = checked_center(center, values.shape)
    # A shaken camera's PSF peaks anywhere, so only a measured bead is centred on its peak.
    if center is None and abs(np.subtract(peak, index)).max() >= MIN_OFFSET:
        if had_ground or measured.is_bead(values, peak):
            notices.warn(
                f"the PSF peaks at {peak}, away from its middle {index}, and was centred on the "
                "peak; to choose, set psf_center (--psf-center)"
            )
            return peak
        lit = np.argwhere(values > 0.01 * values.max())
        if ((lit.min(axis=0) > index) | (lit.max(axis=0) < index)).any():
            notices.warn(
                f"the PSF's light lies to one side of its middle {index}, so the result is "
                "shifted; to prevent that, set psf_center='peak' (--psf-center peak)"
            )
    return index


def _trimmed(kernel: Kernel, shape: tuple[int, ...]) -> Kernel:
    """Cut off dark borders and nodes that add nothing; fold an axis that has one pixel."""
    psfs, index, nodes, ndim = kernel.psfs, list(kernel.center), list(kernel.nodes), len(shape)
    for axis, n in enumerate(shape):
        if n == 1:
            psfs, index[axis] = psfs.sum(axis=ndim + axis, keepdims=True), 0
        if np.ptp(psfs, axis=axis).max() <= 1e-12 * psfs.max():
            psfs, nodes[axis] = psfs.take([0], axis), nodes[axis][:1]
        light = profile(psfs, ndim + axis)
        allowed = TRIMMED_SHARE * light.sum() / (2 * ndim)
        first = min(int(np.searchsorted(light.cumsum(), allowed, "right")), index[axis])
        dark = int(np.searchsorted(light[::-1].cumsum(), allowed, "right"))
        psfs = psfs.take(range(first, max(len(light) - dark, index[axis] + 1)), ndim + axis)
        index[axis] -= first
    return Kernel(_unit_sums(psfs), tuple(index), tuple(nodes))
