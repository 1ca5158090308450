"""A fluorescence microscope's PSF, from vectorial diffraction.

The light of a freely turning dipole passes from the sample into the immersion, and through an
aplanatic objective: the integrals of Richards and Wolf, with the path lengths of Gibson and Lanni.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from .. import checks, notices
from ..errors import InputValueError

KINDS = ("widefield", "confocal")
#: By default the PSF reaches this many axial resolutions, and at most this many Airy radii.
AXIAL_REACH, LATERAL_REACH = 6, 16
#: The intensity is tabulated at this many radii for each Airy radius.
RADII = 24
#: The limits on a PSF's voxels, on the table of its integrals, on a depth in µm and on a pinhole.
MAX_ENTRIES, MAX_TABLE, MAX_DEPTH, MAX_PINHOLE = 1 << 26, 1 << 25, 1000, 20
#: A cone is cut off, above and below, where it would have more voxels than this.
MAX_CONE = 1 << 22
#: No microscope has pixels of this many Airy radii.
COARSEST = 20


def microscope(
    shape: Sequence[int] | None = None,
    *,
    spacing: Sequence[float],
    na: float,
    wavelength: float,
    index: float,
    kind: str = "widefield",
    sample_index: float | None = None,
    depth: float = 0.0,
    pinhole: float = 1.0,
    excitation: float | None = None,
) -> np.ndarray:
    """Return a microscope's PSF, with a sum of 1 and its focus at `shape // 2`.

    Parameters
    ----------
    shape
        By default one that holds the cone of light for some way above and below the focus.
    spacing
        The size of a voxel in µm: (Z, Y, X), or (Y, X) for the focal plane. Z runs inwards.
    na
        The numerical aperture.
    wavelength
        That of the emission, in nm.
    index
        The refractive index of the immersion.
    kind : {"widefield", "confocal"}
        The microscope.
    sample_index
        The refractive index of the sample; by default that of the immersion.
    depth
        How far the point lies from the cover glass, in µm.
    pinhole
        The diameter of a confocal microscope's pinhole, in Airy units.
    excitation
        The wavelength of a confocal microscope's laser, in nm; by default that of the emission.
    """
    checks.choice("kind", kind, KINDS)
    steps = [checks.nonnegative_number("spacing", s, zero=False) for s in np.ravel(spacing)]
    if len(steps) not in (2, 3):
        raise InputValueError(f"spacing is {spacing!r}; pass (Z, Y, X) or (Y, X) in µm")
    lens = _Lens(na, index, index if sample_index is None else sample_index, depth)
    emitted = _micrometres("wavelength", wavelength)
    laser = emitted if excitation is None else _micrometres("excitation", excitation)
    airy, axial = 0.61 * emitted / lens.na, 2 * emitted * lens.index / lens.na**2
    if shape is None:
        shape = default_shape(spacing=steps, na=na, wavelength=wavelength, index=index, kind=kind)
    sides = checks.grid_shape("shape", shape)
    if len(sides) != len(steps) or math.prod(sides) > MAX_ENTRIES:
        raise InputValueError(
            f"a PSF of shape {sides} does not suit the spacing {tuple(steps)}, or has more than "
            f"the limit of {MAX_ENTRIES:,} voxels; "
            "pass the size of a voxel along each of its axes, in µm"
        )
    z, y, x = [
        np.zeros(1),
        *((np.arange(n) - n // 2) * s for n, s in zip(sides, steps, strict=True)),
    ][-3:]
    if checks.nonnegative_number("pinhole", pinhole) > MAX_PINHOLE:
        raise InputValueError(f"pinhole is {pinhole!r}; pass up to {MAX_PINHOLE} Airy units")
    hole = pinhole * airy * (kind == "confocal")
    farthest = math.hypot(y[0], x[0]) + 2 * max(steps[-2:]) + hole + airy
    lens.rays(emitted, z, farthest, RADII * farthest / airy)
    if min(steps[-2:]) > COARSEST * airy:
        notices.warn(
            f"pixels of {min(steps[-2:]):g} µm are far wider than this PSF, of {2 * airy:.2g} µm, "
            "so it blurs nothing; if spacing (--spacing) is in nanometres, divide it by 1000"
        )
    radii = np.arange(0, farthest, airy / RADII)
    z = z + lens.focus(emitted, axial)
    profiles = lens.intensity(emitted, z, radii)
    if kind == "confocal":
        profiles = lens.intensity(laser, z, radii) * _through_pinhole(profiles, radii, hole)
    psf = _on_pixels(profiles, radii, y, x, steps[-2:], airy).reshape(sides)
    return np.asarray(psf / psf.sum())


def default_shape(
    *, spacing: Sequence[float], na: float, wavelength: float, index: float, kind: str
) -> list[int]:
    """Return the shape that `microscope` gives a PSF, if none is asked for."""
    lens, emitted = _Lens(na, index, index, 0.0), _micrometres("wavelength", wavelength)
    axial, lateral = 2 * emitted * lens.index / lens.na**2, 0.61 * emitted / lens.na
    share = 0.5 if kind == "confocal" else 1.0
    reaches = [AXIAL_REACH * axial, *[LATERAL_REACH * lateral] * 2][-len(spacing) :]
    return [2 * math.ceil(share * r / s) + 1 for r, s in zip(reaches, spacing, strict=True)]


def cone_shape(
    stack: Sequence[int], *, spacing: Sequence[float], na: float, wavelength: float, index: float
) -> list[int]:
    """Return the shape that holds a widefield PSF's cone, as far as it reaches within `stack`."""
    least = default_shape(spacing=spacing, na=na, wavelength=wavelength, index=index, kind=KINDS[0])
    slope = math.tan(math.asin(na / index))
    for planes in range(stack[0] - 1, least[0] // 2, -1) if len(stack) == 3 else ():
        radii = (math.ceil(planes * spacing[0] * slope / step) for step in spacing[1:])
        halves = [planes, *(min(r + 4, n - 1) for r, n in zip(radii, stack[1:], strict=True))]
        shape = [max(2 * half + 1, n) for half, n in zip(halves, least, strict=True)]
        if math.prod(shape) <= MAX_CONE:
            return shape
    return least


def _micrometres(name: str, nanometres: float) -> float:
    if not 100 <= (value := checks.finite_number(name, nanometres)) <= 20_000:
        raise InputValueError(f"{name} is {nanometres!r}; pass it in nm, such as 520")
    return value / 1e3


class _Lens:
    """The rays through an objective, at the nodes of a quadrature over their angle."""

    def __init__(self, na: float, index: float, sample_index: float, depth: float) -> None:
        self.na = checks.nonnegative_number("na", na, zero=False)
        self.index = checks.nonnegative_number("index", index, zero=False)
        self._sample = checks.nonnegative_number("sample_index", sample_index, zero=False)
        self._depth = checks.nonnegative_number("depth", depth)
        if self._depth > MAX_DEPTH or self.na < 0.001 or max(self.index, self._sample) > 5:
            raise InputValueError(
                f"na is {na!r}, the indices {index!r} and {sample_index!r}, and depth {depth!r}; "
                f"pass an na from 0.001, indices up to 5, and a depth up to {MAX_DEPTH} µm"
            )
        if self.na >= self.index:
            raise InputValueError(
                f"na is {na!r}, but it must be below the immersion's index, {index!r}; "
                "pass 1.515 for oil, 1.333 for water or 1 for air"
            )

    def focus(self, wavelength: float, axial: float) -> float:
        """Return the position at which the point is brightest, which a sample's index shifts."""
        if not self._depth:
            return 0.0
        z = np.arange(0.4 * self._depth - axial, 2.5 * self._depth + axial, axial / 40)
        return float(z[self.intensity(wavelength, z, np.zeros(1)).argmax()])

    def rays(self, wavelength: float, z: np.ndarray, farthest: float, radii: float) -> int:
        """Return how many rays resolve the waves at `z`, on so many `radii` out to `farthest`."""
        count = int(math.pi / wavelength * (self.na * farthest + self.index * abs(z).max())) + 96
        if count * (len(z) + radii) > MAX_TABLE:
            raise InputValueError(
                f"this PSF would reach {max(farthest, abs(z).max()):.0f} µm from its focus, "
                "which is too far to compute; give spacing (--spacing) and depth in µm"
            )
        return count

    def intensity(self, wavelength: float, z: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """Return the intensity with a row for each position `z` of the focus, in µm."""
        from scipy.special import j0, j1

        k, ni, ns = 2 * math.pi / wavelength, self.index, self._sample
        count = self.rays(wavelength, z, radii[-1], len(radii))
        angles = (np.arange(count) + 0.5) / count * math.asin(self.na / ni)
        sin, cos = np.sin(angles), np.cos(angles)
        inside = np.sqrt(1 - (ni / ns * sin) ** 2 + 0j)  # Imaginary beyond the critical angle.
        ts, tp = 2 * ni * cos / (ni * cos + ns * inside), 2 * ni * cos / (ns * cos + ni * inside)
        waves = (
            np.sqrt(cos)
            * sin
            * np.exp(1j * k * (ns * self._depth * inside - np.outer(z, ni * cos)))
        )
        u = k * ni * np.outer(sin, radii) + 1e-9
        zero, one = j0(u), j1(u)
        parts = (
            (ts + tp * inside, zero),
            (math.sqrt(2) * tp * ni / ns * sin, one),
            (ts - tp * inside, 2 * one / u - zero),
        )
        return np.asarray(sum(abs((waves * weight) @ bessel) ** 2 for weight, bessel in parts))


def _interpolator(profiles: np.ndarray, radii: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    def at(r: np.ndarray) -> np.ndarray:
        whole, share = np.divmod(np.minimum(r / radii[1], len(radii) - 1.001), 1)
        first = whole.astype(int)
        return np.asarray(profiles[:, first] * (1 - share) + profiles[:, first + 1] * share)

    return at


def _through_pinhole(profiles: np.ndarray, radii: np.ndarray, hole: float) -> np.ndarray:
    """Return the light of each profile that falls into a disk of radius `hole`, at each offset."""
    at, count = _interpolator(profiles, radii), int(8 + hole / radii[1] / 3)
    turns = np.exp(1j * np.pi * (np.arange(count) + 0.5) / count)
    rings = (np.arange(count) + 0.5) / count
    return np.asarray(sum(r * at(abs(radii[:, None] + r * hole * turns)).sum(-1) for r in rings))


def _on_pixels(
    profiles: np.ndarray,
    radii: np.ndarray,
    y: np.ndarray,
    x: np.ndarray,
    steps: Sequence[float],
    airy: float,
) -> np.ndarray:
    """Return the light that each pixel collects."""
    at, counts = (
        _interpolator(profiles, radii),
        [min(max(3, math.ceil(4 * s / airy)), 15) for s in steps],
    )
    down, across = (
        ((np.arange(n) + 0.5) / n - 0.5) * s for n, s in zip(counts, steps, strict=True)
    )
    return np.asarray(sum(at(np.hypot(y[:, None] + i, x + j)) for i in down for j in across))
