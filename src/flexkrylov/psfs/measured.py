"""What a measurement adds to a PSF: a camera's offset, noise, and an arbitrary centre."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

#: Along a shorter axis a PSF has no far field to judge by.
MIN_SIDE = 7
#: A ground is removed if it makes up more than this share of the sum, ...
MIN_SHARE = 0.1
#: ... if the peak stands this many times its noise above it, ...
MIN_SIGMAS = 8.0
#: ... and if the PSF has levelled off: two pixels further in, it is higher by at most this share of
#: the ground, and this share of the peak.
MAX_RISE, MAX_PEAK_RISE = 0.1, 0.025
#: Noise that was clipped at 0 still covers this share of the border, if that has so many pixels.
MIN_COVER, MIN_BORDER = 0.25, 24
#: What is left within this many standard deviations of the border's noise is taken as noise.
NOISE_SIGMAS = 3.3
#: A bead's image correlates this well with its mirror image about the peak.
SYMMETRIC = 0.9


class Cleaned(NamedTuple):
    """A PSF without its ground."""

    values: np.ndarray
    #: The offset that was subtracted, and the σ of the noise that was cut off.
    pedestal: float = 0.0
    noise: float = 0.0


def cleaned(values: np.ndarray, pedestal: float | None) -> Cleaned:
    """Subtract `pedestal`, or else the level far from the peak; and cut off the noise there."""
    box = tuple(slice(at.min(), at.max() + 1) for at in np.nonzero(values))  # Without any padding.
    inner, untouched = values[box], values if pedestal is None else (values - pedestal).clip(0)
    depth = _depths(inner.shape)
    if not (depth == 2).any():
        return Cleaned(untouched)
    border = inner[depth == 0]
    # The upper half of the noise is whole, even if the lower one was clipped.
    level, upper = np.quantile(border, (0.5, 0.8413)).tolist()
    noise, height, mean = upper - level, float(inner.max()) - level, float(border.mean())
    # A streak touches its border in a few places, and noise is all along it.
    parts = np.array_split(border, min(border.size, 4))
    is_all_over = border.size >= MIN_BORDER and min(np.mean(x != 0) for x in parts) > MIN_COVER
    is_noise = is_all_over and np.mean(np.diff(border) ** 2) > border.var() > 0
    level_is_ground = level > 0 and (is_noise or noise < MAX_RISE * level)
    allowed = min(MAX_RISE * mean, MAX_PEAK_RISE * height) + 3 * noise / np.sqrt(border.size)
    if not (
        (level_is_ground or (is_noise and noise > 0))
        and height > MIN_SIGMAS * noise
        and max(level, mean) * inner.size > MIN_SHARE * inner.sum()
        and np.median(inner[depth == 2]) - level <= allowed
    ):
        return Cleaned(untouched)
    from scipy.ndimage import uniform_filter

    # Clipping at 0 would turn the noise into a new pedestal. Smoothing tells faint wings from it.
    count = 3 ** sum(n > 1 for n in inner.shape)
    ground = max(level, mean) if is_noise else level
    lit = uniform_filter(inner, 3, mode="nearest") > ground + NOISE_SIGMAS * noise / count**0.5
    result, level = np.zeros_like(values), max(level, 0) if pedestal is None else pedestal
    result[box] = np.where(lit | (level < ground - noise), (inner - level).clip(0), 0)
    return Cleaned(result, level, noise)


def _depths(shape: tuple[int, ...]) -> np.ndarray:
    """Return how far each pixel is from the border, along the axes that are long enough."""
    depth = np.full(shape, max(*shape, 3))
    for index, n in zip(np.indices(shape, sparse=True), shape, strict=True):
        if n >= MIN_SIDE:
            depth = np.minimum(depth, np.minimum(index, n - 1 - index))
    return depth


def is_wrapped(values: np.ndarray) -> bool:
    """Say whether the peak is at index 0 and its light goes on at the far ends, as for an FFT."""
    light, axes = values - np.median(values), np.flatnonzero(np.greater(values.shape, 1))
    if not len(axes) or min(values.shape[a] for a in axes) < MIN_SIDE:
        return False
    lines = (np.moveaxis(light, a, 0).reshape(light.shape[a], -1)[:, 0] for a in axes)
    peak = float(light.max())
    return all(
        x[0] > peak / 2 and min(x[1], x[-1]) > 0.01 * peak > x[len(x) // 2] / 10 for x in lines
    )


def is_bead(values: np.ndarray, peak: tuple[int, ...]) -> bool:
    """Say whether the light lies evenly around `peak`. That of a shaken camera does not."""
    reaches = [min(i, n - 1 - i) for i, n in zip(peak, values.shape, strict=True)]
    around = values[tuple(slice(i - r, i + r + 1) for i, r in zip(peak, reaches, strict=True))]
    is_wide = np.count_nonzero(values > 0.05 * values.max()) >= 3**values.ndim
    return bool(is_wide and np.sum(around * np.flip(around)) > SYMMETRIC * np.sum(values**2))
