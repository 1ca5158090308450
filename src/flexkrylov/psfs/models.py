"""Models of point spread functions. Each sums to 1, has odd sides, and is centred."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..checks import finite_number, nonnegative_number, whole_number
from ..errors import InputTypeError, InputValueError

__all__ = ["airy", "disk", "gaussian", "moffat", "motion", "mtf", "shake"]

#: A model is refused beyond this many entries, which only a mistyped number reaches.
_MAX_ENTRIES = 1 << 25
#: Moffat and Airy wings are cut off at this many half-widths at the most.
_MAX_WING = 12
#: The full width at half the maximum, for a σ of 1 and for a dark ring at 1.
FWHM_OF_GAUSSIAN, _FWHM_OF_AIRY = math.sqrt(8 * math.log(2)), 0.8436


def gaussian(*sigma: float, fwhm: float | Sequence[float] | None = None) -> np.ndarray:
    """Return a Gaussian. One σ, in pixels, gives a round 2-D one; two or three give σ by axis.

    In place of σ, `fwhm` gives the full width at half the maximum, likewise.
    """
    if fwhm is None:
        widths = [nonnegative_number("sigma", s, zero=False) for s in sigma]
    else:
        widths = [_fwhm(w, bool(sigma)) / FWHM_OF_GAUSSIAN for w in np.ravel(fwhm).tolist()]
    if not 1 <= len(widths) <= 3:
        raise InputValueError(f"gaussian got {len(widths)} widths; pass 1, 2 or 3")
    widths *= 2 if len(widths) == 1 else 1
    axes = _axes(*(4 * s for s in widths))
    return _unit_sum(np.exp(-sum((x / s) ** 2 for x, s in zip(axes, widths, strict=True)) / 2))


def mtf(*at_nyquist: float) -> np.ndarray:
    """Return the Gaussian-like kernel whose own transform has these values at Nyquist.

    One value gives a round 2-D kernel; two or three give the value by axis.
    """
    from scipy.optimize import brentq

    values = [finite_number("the MTF", value) for value in at_nyquist]
    if not 1 <= len(values) <= 3 or not all(1e-3 <= value < 1 for value in values):
        raise InputValueError(
            f"the MTF is {at_nyquist!r}; pass 1, 2 or 3 shares from 0.001 to under 1, such as 0.25"
        )

    def excess(sigma: float, value: float) -> float:
        line = gaussian(sigma, 0.1).sum(axis=1)
        return float(abs(line[::2].sum() - line[1::2].sum()) - value)

    return gaussian(*(brentq(excess, 0.05, 1.4, (value,)) for value in values))


def disk(radius: float) -> np.ndarray:
    """Return the blur of a lens out of focus: each pixel's share of a disk of `radius` pixels."""
    radius = nonnegative_number("radius", radius, zero=False)
    y, x = _axes(radius - 0.5, radius - 0.5)
    radius, distance = max(radius, 0.5), np.hypot(y, x)
    area, (rows, columns) = 1.0 * (distance < radius), np.nonzero(abs(distance - radius) < 1)
    # A pixel on the rim is cut into strips, in which the length of the chord is exact.
    y, x = y[rows], x.T[columns] + (np.arange(64) + 0.5) / 64 - 0.5
    chord = np.sqrt(np.maximum(radius**2 - x**2, 0))
    area[rows, columns] = (np.minimum(y + 0.5, chord) - np.maximum(y - 0.5, -chord)).clip(0).mean(1)
    return _unit_sum(area + area.T)


def motion(length: float, degrees: float = 0.0) -> np.ndarray:
    """Return a straight streak of `length` pixels, `degrees` anticlockwise from the horizontal."""
    length = nonnegative_number("length", length, zero=False)
    if not math.isfinite(degrees):
        raise InputValueError(f"degrees is {degrees!r}; pass a finite angle")
    _axes(length / 2, length / 2)
    # The pixels at the two ends make up the rest of the length.
    along = np.linspace(-0.5, 0.5, math.ceil(length)) * max(length - 1, 0)
    angle = math.radians(degrees)
    return _trace(np.outer(along, (-math.sin(angle), math.cos(angle))).round(12))


def moffat(
    alpha: float | None = None,
    beta: float = 2.5,
    ratio: float = 1.0,
    degrees: float = 0.0,
    *,
    fwhm: float | None = None,
) -> np.ndarray:
    """Return (1 + r²/α²)^−β, the usual model of a star seen through the atmosphere.

    In place of α, `fwhm` gives the full width at half the maximum. That is the width along the axis
    `degrees` anticlockwise from the horizontal; across it, the star is `ratio` times as wide.
    """
    beta = nonnegative_number("beta", beta, zero=False)
    ratio = nonnegative_number("ratio", ratio, zero=False)
    if fwhm is not None:
        alpha = _fwhm(fwhm, alpha is not None) / 2 / math.sqrt(2 ** (1 / max(beta, 0.01)) - 1)
    alpha = nonnegative_number("alpha", alpha, zero=False)
    reach = alpha * max(ratio, 1) * min(math.sqrt(1e4 ** min(1 / beta, 1) - 1), _MAX_WING)
    y, x = _axes(reach, reach)
    angle = math.radians(finite_number("degrees", degrees))
    cos, sin = math.cos(angle) / alpha, math.sin(angle) / alpha
    return _unit_sum((1 + (x * cos - y * sin) ** 2 + ((x * sin + y * cos) / ratio) ** 2) ** -beta)


def airy(radius: float | None = None, *, fwhm: float | None = None) -> np.ndarray:
    """Return the diffraction pattern of a round aperture, with a dark ring at `radius`.

    In place of that, `fwhm` gives the full width at half the maximum.
    """
    from scipy.special import j1, jn_zeros

    if fwhm is not None:
        radius = _fwhm(fwhm, radius is not None) / _FWHM_OF_AIRY
    radius = nonnegative_number("radius", radius, zero=False)
    y, x = _axes(*[_MAX_WING * radius / 2] * 2)
    r = np.maximum(np.hypot(x, y) * jn_zeros(1, 1)[0] / radius, 1e-12)
    return _unit_sum((j1(r) / r) ** 2)


def shake(size: int, seed: int = 0) -> np.ndarray:
    """Return a random curved streak, like a camera's shake, of `size` pixels (made odd)."""
    half, rng = (
        whole_number("size", size, 3) // 2,
        np.random.default_rng(whole_number("seed", seed, 0)),
    )
    _axes(half, half)
    # A hand moves smoothly: a few sinusoids, the slower the wider.
    cycles, time = np.array([0.3, 0.7, 1.3, 2.1]), np.linspace(0, 1, 40 * size)
    phases = 2 * np.pi * (cycles[:, None] * time[:, None, None] + rng.random((4, 2)))
    path = np.sum(rng.standard_normal((4, 2)) / cycles[:, None] * np.sin(phases), axis=1)
    path -= path.mean(axis=0)
    return _trace(path * (half - 1e-9) / abs(path).max())


def _fwhm(value: float, twice: bool) -> float:
    if twice:
        raise InputTypeError("the width is given twice; leave out fwhm, or the first number")
    return nonnegative_number("fwhm", value, zero=False)


def _axes(*reaches: float) -> tuple[np.ndarray, ...]:
    halves = [max(math.ceil(min(reach, 1e15)), 0) for reach in reaches]
    if math.prod(2 * half + 1 for half in halves) > _MAX_ENTRIES:
        raise InputValueError(
            f"this PSF would be {2 * max(halves) + 1} pixels wide, with more than the limit of "
            f"{_MAX_ENTRIES:,} entries; give its size in pixels"
        )
    return np.ix_(*(np.arange(-half, half + 1.0) for half in halves))


def _trace(points: np.ndarray) -> np.ndarray:
    """Spread each point, given as (row, column) from the centre, over the pixels around it."""
    side = len(_axes(abs(points).max())[0])
    corners, shares = np.divmod(points + side // 2, 1)
    psf = np.zeros((side + 1, side + 1))
    for offset in np.ndindex(2, 2):
        weights = np.where(offset, shares, 1 - shares).prod(axis=1)
        np.add.at(psf, tuple((corners.astype(int) + offset).T), weights)
    return _unit_sum(psf[:-1, :-1])


def _unit_sum(psf: np.ndarray) -> np.ndarray:
    return np.asarray(psf / psf.sum())


MODELS: dict[str, Callable[..., np.ndarray]] = {name: globals()[name] for name in __all__}
