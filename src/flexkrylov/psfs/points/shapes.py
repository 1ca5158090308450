"""The size and ellipticity of a peak, from an elliptical Gaussian that is fitted to it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ..kernel import FWHM_PER_SIGMA
from ..view import View
from .detection import Peak, cut_out

#: The fit sees this many widths to each side, and at most about this many pixels along an axis.
REACH, MAX_SAMPLES = 1.8, 21
#: It stops after this many steps, or when a step changes the shape by less than this share.
MAX_STEPS, SETTLED = 20, 0.005
#: Whole steps swing to and fro on a peak that is far from a Gaussian.
DAMPING = 0.7
#: Pixels are weighted by a Gaussian this many times as wide as the fit: so that the result depends
#: on no window, and sees enough of the background to tell it from the peak.
WINDOW = 1.7
#: The fit is to the peak after a Gaussian blur of this σ. Without it, the shape of an undersampled
#: star would depend on where in its pixel it lies.
SMOOTHING = 0.7
#: Some of that remains: this share of the width, which fades for stars beyond this FWHM in pixels.
ALIASING, ALIASED_WIDTH = 0.05, 1.6
#: Less that blur, no image of a point is narrower than this many pixels in any direction.
MIN_FWHM = 0.8
#: The skirt is where the Gaussian is between these shares of its peak. An Airy pattern has 0.7 of
#: the Gaussian's light there, and seeing has more; a cosmic ray, which no lens blurred, has none.
SKIRT, MIN_SKIRT = (0.005, 0.3), 0.4
#: A defocused point has no skirt either, but it is wider than this many pixels.
MAX_RAY_WIDTH = 3.3


class Shape(NamedTuple):
    """A peak's size and ellipticity."""

    #: The matrix logarithm of its FWHM after `SMOOTHING`, in which a difference is a ratio.
    logarithm: np.ndarray
    #: The standard error of that, per axis.
    error: float
    #: Its own FWHM in pixels, in the direction in which it is narrowest.
    minor: float


def shape_of(view: View, peak: Peak) -> Shape | None:
    """Return the shape of `peak`; None if it has none, or one that optics cannot make."""
    guess = np.hypot(peak.widths, FWHM_PER_SIGMA * SMOOTHING)
    reach = np.ceil(REACH * guess).astype(int)
    cut = (cut_out(view, peak.place, tuple(2 * reach + 1)) - peak.ground) / peak.height
    known, sampled = np.isfinite(cut), np.zeros(cut.shape, bool)
    sampled[tuple(slice(None, None, 1 + 2 * n // MAX_SAMPLES) for n in reach)] = True
    sampled &= known
    light, shares = (
        scipy.ndimage.gaussian_filter(x, SMOOTHING)[sampled]
        for x in (np.where(known, cut, 0), known.astype(float))
    )
    offsets = np.argwhere(sampled) - reach
    if not (fit := _fitted(offsets, light / shares, np.diag((FWHM_PER_SIGMA / guess) ** 2))):
        return None
    values, axes = np.linalg.eigh(fit.precision)
    smoothed, own = values**-0.5, np.sqrt((1 / values - SMOOTHING**2).clip(0))
    if (minor := FWHM_PER_SIGMA * float(own.min())) <= MIN_FWHM:
        return None
    u, profile = (offsets - fit.centre) @ axes / own, cut[sampled] - fit.ground
    gaussian = np.exp(-(u * u).sum(axis=1) / 2)
    noise = max(_noise(profile, u), peak.noise / peak.height)
    skirt = (SKIRT[0] < gaussian) & (gaussian < SKIRT[1])
    expected = fit.height * (smoothed / own).prod() * gaussian[skirt].sum()
    bare = (
        profile[skirt].sum() + peak.noise / peak.height * skirt.sum() ** 0.5 < MIN_SKIRT * expected
    )
    if bare and minor < MAX_RAY_WIDTH:
        return None
    # The Cramér-Rao bound. The smoothing makes up for the background, which is fitted too.
    area = np.exp(-(((offsets - fit.centre) @ axes / smoothed) ** 2).sum(axis=1)).sum()
    error = noise / fit.height * math.sqrt((len(own) + 1) / area)
    error = math.hypot(error, ALIASING * math.exp(-((minor / ALIASED_WIDTH) ** 2)))
    return Shape(axes * np.log(FWHM_PER_SIGMA * smoothed) @ axes.T, error, minor)


class _Gaussian(NamedTuple):
    centre: np.ndarray
    #: The inverse of its covariance.
    precision: np.ndarray
    height: float
    #: The plane that it stands on, at each pixel.
    ground: np.ndarray


def _fitted(offsets: np.ndarray, light: np.ndarray, precision: np.ndarray) -> _Gaussian | None:
    """Fit a Gaussian on a plane by Gauss-Newton steps; None if they do not settle."""
    ndim = len(precision)
    centre, (rows, columns) = np.zeros(ndim), np.triu_indices(ndim)
    for _ in range(MAX_STEPS):
        root = np.linalg.cholesky(precision)
        u = (offsets - centre) @ root
        terms = _terms(u)
        weighted = terms.T * np.exp(-(u * u).sum(axis=1) / (2 * WINDOW**2))
        fit = np.linalg.solve(weighted @ terms + 1e-9 * np.eye(len(weighted)), weighted @ light)
        ground, (height,), move, curvature = np.split(fit, np.cumsum([ndim + 1, 1, ndim]))
        if not height > 0:
            return None
        change = np.zeros((ndim, ndim))
        change[rows, columns] = curvature / height
        change += change.T
        largest = max(float(np.linalg.norm(x)) for x in (change, move / height))
        # A step of less than 1 keeps the matrix positive definite.
        step = min(DAMPING, 0.5 / max(largest, SETTLED))
        centre = centre + step * np.linalg.solve(root.T, move / height)
        precision = root @ (np.eye(ndim) - step * change) @ root.T
        if largest < 2 * SETTLED:
            return _Gaussian(centre, precision, height, terms[:, : ndim + 1] @ ground)
    return None


def _noise(profile: np.ndarray, u: np.ndarray) -> float:
    """Return the noise in a peak, with its own photons': what no elliptical profile explains."""
    squares = (u * u).sum(axis=1)
    weights = np.exp(-squares / 4)
    terms = np.column_stack([_terms(u), (squares[:, None] ** [2, 3]) * weights[:, None] ** 2])
    basis = np.linalg.qr(terms * np.sqrt(weights)[:, None])[0]
    values = profile * np.sqrt(weights)
    misses = values - basis @ (values @ basis)
    return math.sqrt(misses @ misses / max(weights @ (1 - (basis**2).sum(axis=1)), 1e-9))


def _terms(u: np.ndarray) -> np.ndarray:
    """Return a plane, a Gaussian, and its derivatives by position and shape, at offsets in σ."""
    rows, columns = np.triu_indices(u.shape[1])
    plane, gaussian = np.column_stack([np.ones(len(u)), u]), np.exp(-(u * u).sum(axis=1) / 2)
    return np.hstack([plane, np.hstack([plane, u[:, rows] * u[:, columns]]) * gaussian[:, None]])
