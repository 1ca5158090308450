"""From a PSF as people have it to one that can be used: grey, unit sum, centred and trimmed."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..checks import DeblurWarning
from ..operators.blur import checked_center, checked_psf

#: Borders are trimmed while they hold no more than this share of the PSF's light.
TRIMMED_SHARE = 1e-6
#: A level all along the border is a pedestal if it is below this share of the peak, ...
MAX_PEDESTAL = 0.2
#: ... if it makes up more than this share of the sum, ...
MIN_PEDESTAL_SHARE = 0.1
#: ... and if the PSF has levelled off: two pixels further in, it is at most this much higher.
MAX_PEDESTAL_RISE = 1.1
#: What is left within this many standard deviations of the border's noise is taken as noise.
NOISE_SIGMAS = 3.0
#: A peak this many pixels or more from the middle, along some axis, is off centre.
MIN_OFFSET = 2


@dataclass(frozen=True, eq=False)
class Kernel:
    """A PSF that sums to 1, and the index of its centre."""

    values: np.ndarray
    center: tuple[int, ...]
    #: What others have worked out from it, and keep for the next tile or frame.
    memo: dict[object, Any] = field(default_factory=dict, repr=False)

    def sharpest(self) -> np.ndarray:
        """Return the sharpest PSF that any part of the image has."""
        return self.values

    def widths(self, faint_share: float) -> list[int]:
        """Return the sides of a box with the centre and all but `faint_share` of the light."""
        if ("widths", faint_share) in self.memo:
            return list(self.memo["widths", faint_share])
        widths = self.memo["widths", faint_share] = []
        for axis, center in enumerate(self.center):
            light = _profile(self.values, axis).cumsum()
            first, last = np.searchsorted(light / light[-1], (faint_share / 2, 1 - faint_share / 2))
            widths.append(int(max(last, center) - min(first, center)))
        return widths


def _profile(values: np.ndarray, axis: int) -> np.ndarray:
    return np.asarray(abs(np.moveaxis(values, axis, 0)).reshape(values.shape[axis], -1).sum(axis=1))


def prepare(psf: Any, shape: tuple[int, ...], center: Any = None, pedestal: Any = "auto") -> Kernel:
    """Return the kernel for an image of `shape`; `deblur` documents `center` and `pedestal`."""
    values = checked_psf(psf, len(shape))
    if values.dtype.kind == "c":
        raise TypeError("psf is complex; pass the intensity, abs(psf) ** 2")
    values = values.astype(float) / abs(values).max()
    peak = float(abs(checked_psf(psf, len(shape))).max())
    measured = False
    if isinstance(pedestal, str) and pedestal == "auto":
        values, level = _without_pedestal(values)
        if measured := level > 0:
            _say(
                f"the PSF stands on a pedestal of {level * peak:.4g}, which was subtracted; "
                "to keep it or give another, set psf_pedestal (--psf-pedestal)"
            )
    elif isinstance(pedestal, str) or not np.isfinite(pedestal):
        raise ValueError(f"psf_pedestal is {pedestal!r}; pass a number or 'auto'")
    elif pedestal:
        values = np.maximum(values - pedestal / peak, 0)
    if not values.sum() > 1e-6 * abs(values).sum():
        raise ValueError("psf does not have a positive sum; pass a bright point on a dark ground")
    return _trimmed(values, _center(values, center, measured), shape)


def _center(values: np.ndarray, center: Any, measured: bool) -> tuple[int, ...]:
    peak = tuple(int(i) for i in np.unravel_index(values.argmax(), values.shape))
    if isinstance(center, str):
        if center not in ("peak", "middle"):
            raise ValueError(f"psf_center is {center!r}; pass 'peak', 'middle' or an index")
        return peak if center == "peak" else checked_center(None, values.shape)
    index = checked_center(center, values.shape)
    # A shaken camera's PSF peaks anywhere, so only a measured bead is centred on its peak.
    if center is None and abs(np.subtract(peak, index)).max() >= MIN_OFFSET:
        if measured:
            _say(
                f"the PSF peaks at {peak}, away from its middle {index}, and was centred on the "
                "peak; to choose, set psf_center (--psf-center)"
            )
            return peak
        lit = np.argwhere(values > 0.01 * values.max())
        if ((lit.min(axis=0) > index) | (lit.max(axis=0) < index)).any():
            _say(
                f"the PSF's light lies to one side of its middle {index}, so the result is "
                "shifted; to prevent that, set psf_center='peak' (--psf-center peak)"
            )
    return index


def _without_pedestal(values: np.ndarray) -> tuple[np.ndarray, float]:
    """Subtract the level that a measured PSF has far from its peak, and the noise on it."""
    wide = [axis for axis, n in enumerate(values.shape) if n >= 7]
    if not wide:
        return values, 0.0
    indices = np.indices(values.shape, sparse=True)
    depth = np.full(values.shape, max(values.shape))
    for axis in wide:
        depth = np.minimum(depth, np.minimum(indices[axis], values.shape[axis] - 1 - indices[axis]))
    border = values[depth == 0]
    level = float(np.median(border))
    spread = 1.4826 * float(np.median(abs(border - level)))
    if not (
        0 < level < MAX_PEDESTAL * values.max()
        and level * values.size > MIN_PEDESTAL_SHARE * values.sum()
        and np.median(values[depth == 2]) <= MAX_PEDESTAL_RISE * level
    ):
        return values, 0.0
    from scipy.ndimage import uniform_filter

    # Clipping at 0 would turn the noise into a new pedestal. Smoothing tells faint wings from it.
    values = values - level
    lit = uniform_filter(values, 3, mode="nearest") > NOISE_SIGMAS * spread / 3 ** (len(wide) / 2)
    return np.where(lit, np.maximum(values, 0), 0), level


def _trimmed(values: np.ndarray, center: tuple[int, ...], shape: tuple[int, ...]) -> Kernel:
    """Cut off dark borders, and fold the PSF along any axis on which the image has one pixel."""
    index = list(center)
    for axis, n in enumerate(shape):
        if n == 1:
            values, index[axis] = values.sum(axis=axis, keepdims=True), 0
        light = _profile(values, axis)
        allowed = TRIMMED_SHARE * light.sum() / (2 * len(shape))
        first = min(int(np.searchsorted(light.cumsum(), allowed, "right")), index[axis])
        last = max(
            len(light) - int(np.searchsorted(light[::-1].cumsum(), allowed, "right")),
            index[axis] + 1,
        )
        values, index[axis] = values.take(range(first, last), axis), index[axis] - first
    return Kernel(values / values.sum(), tuple(index))


def _say(message: str) -> None:
    warnings.warn(message, DeblurWarning, stacklevel=2)
