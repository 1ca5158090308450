"""A stack's faint wings: where single pixels are mostly noise, rings and neighbours still tell."""

from __future__ import annotations

import numpy as np
import scipy.ndimage

#: Detail within this many σ of the noise is taken off. With 2, what is left of the noise adds up
#: over a volume to a fifth of the light of a few beads.
SIGMAS = 3.0


def cleaned(psfs: np.ndarray, errors: np.ndarray, *, trim: bool) -> np.ndarray:
    """Return `psfs`, whose pixels have `errors`, with sums of 1; if `trim`, without dark edges."""
    ndim, psfs = errors.ndim, psfs.copy()
    for node in np.ndindex(errors.shape):
        psfs[node] = _smoothed(psfs[node], float(errors[node])).clip(0)
    for axis in range(ndim, 2 * ndim) if trim else ():
        n = psfs.shape[axis]
        lit = np.flatnonzero(
            np.moveaxis(psfs, axis, 0).reshape(n, -1).max(axis=1) > 2e-5 * psfs.max()
        )
        half = int(abs(lit - n // 2).max())
        psfs = psfs.take(range(n // 2 - half, n // 2 + half + 1), axis)
    return np.asarray(psfs / psfs.sum(tuple(range(ndim, 2 * ndim)), keepdims=True))


def _smoothed(psf: np.ndarray, error: float) -> np.ndarray:
    """Return the mean over rings in each plane, and what differs from it by more than noise."""
    y, x = np.indices(psf.shape[-2:]) - np.array(psf.shape[-2:])[:, None, None] // 2
    radii = np.hypot(y, x).ravel()
    # The rings widen outwards, as the light fades.
    knots = np.unique(np.geomspace(1, radii.max() + 1, 14).round()) - 1
    hats = np.array([np.interp(radii, knots, row) for row in np.eye(len(knots))])
    inverse = np.linalg.pinv(hats)
    means = psf.reshape(-1, len(radii)) @ inverse
    # Cut off at 0 later, a ring of mere noise would add light.
    means *= means > SIGMAS * error * np.linalg.norm(inverse, axis=0)
    result = (means @ hats).reshape(psf.shape)
    rest, impulse = psf - result, np.pad(np.ones([1] * psf.ndim), 8)
    for width in (2.0, 1.0, 0.0):
        band = scipy.ndimage.gaussian_filter(rest, width)
        noise = SIGMAS * error * np.linalg.norm(scipy.ndimage.gaussian_filter(impulse, width))
        power = scipy.ndimage.gaussian_filter(band**2, max(width, 0.7))
        kept = band * np.maximum(1 - noise**2 / (power + 1e-300), 0)
        result, rest = result + kept, rest - kept
    return np.asarray(result)
