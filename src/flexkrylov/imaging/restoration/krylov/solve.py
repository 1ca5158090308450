"""Setting up the one solve: operator, weights, start, preconditioner and stop."""

from __future__ import annotations

import math

import numpy as np

from ....backend import arrays
from ....backend.arrays import Array
from ....backend.vectors import at_least, multiply
from ....operators.blur import Blur
from ....operators.field import Field
from ....operators.mirror import Mirror
from ....operators.protocol import Operator, with_scaled_rows
from ....preconditioners import Preconditioner, Sparse, TotalVariation, Wavelet
from ....solvers.interface.functions import SOLVERS
from ....solvers.result import StopReason
from ...measurement.patch_spectra import laplacian, power_on
from ...options import Options
from ..convergence import Convergence, Progress
from ..observation import Observation
from .monitor import Monitor

#: A clipped pixel says little, but with no weight at all nothing would hold it.
CLIPPED_WEIGHT = 0.05
MAX_ITERATIONS = {"fast": 40, "balanced": 100, "best": 300}
#: The window of a sparse solve that is not asked for as algorithm="krylov". Its bounds restart it
#: so often that it loses little.
SPARSE_WINDOW = 8
#: The best image has fitted a share of the noise: this times the share of the frequencies at which
#: the scene outweighs the noise, but no more than the second.
FITTED, MOST_FITTED = 0.27, 0.08
#: A sparse one has fewer pixels to fit it with, and leaves this share.
SPARSE_NOISE_SHARE = 0.99
#: With more noise than this share of the contrast, a basis in 16 bits loses nothing.
ROUNDED = 3e-3
#: The residual hardly changes near the stop, so it follows only this power of 1 / strength.
STRENGTH_POWER = 0.06


def stored_vectors(options: Options) -> int:
    """Return how many long vectors the bases of such a solve hold at the most."""
    sets = 3 if options.method == "flsqr" else 2
    return sets * (window(options) or _max_iterations(options) + 1)


def window(options: Options) -> int | None:
    """Return how many vectors of each set are kept; None for all, the paper's full recurrence."""
    if options.window or options.regularization is not None or options.preconditioner:
        return options.window
    if options.prior == "none":  # With no preconditioner, a window of 1 is exact.
        return 1
    return SPARSE_WINDOW if options.algorithm != "krylov" else None


def restore(o: Observation, options: Options, progress: Progress) -> tuple[Array, Convergence]:
    """Restore one channel; return the image and how it went."""
    channel, kernel, noise = o.channel, o.channel.kernel, o.channel.noise
    count = (
        math.prod(o.scene.shape)
        if o.trust is None
        else float(arrays.namespace(o.trust).sum(o.trust))
    )
    psf = Field(kernel.psfs, kernel.nodes) if kernel.varies else kernel.values
    blur, background = (
        Blur(psf, o.scene.shape, options.boundary, kernel.center),
        options.background or 0.0,
    )
    A, b = _weighted(blur, o.data - background, o)
    limit, hybrid = _max_iterations(options), options.regularization is not None
    sparse = options.prior == "sparse" and options.preconditioner is None
    informative = _informative_share(o)
    target, share = 1.0 if hybrid else 1 - min(FITTED * informative, MOST_FITTED), 1.0
    if sparse and not hybrid:
        # The allowance for an inexact PSF is large among bright points. A fit that still falls
        # quickly below it shows that the PSF is better than that.
        share = max(noise.nominal / o.sigma, 1 - SPARSE_NOISE_SHARE)
        target = SPARSE_NOISE_SHARE * share
    noise_norm, free = (
        o.sigma * math.sqrt(max(count, 1)),
        None if sparse else informative * count / 2 / options.strength**4,
    )
    monitor = Monitor(noise_norm, lambda k: progress(k / limit), hybrid, count / share**2, free)
    # Where it only comes of a look at the image, nonnegativity is not worth restarting for.
    worthwhile = options.nonnegative or (sparse and not hybrid and options.method != "faflsmr")
    bounded = channel.nonnegative and bool(worthwhile)
    is_rough = b.dtype == arrays.namespace(b).float32 and o.sigma > ROUNDED * channel.contrast
    result = SOLVERS[options.method](
        A,
        b,
        x0=None if sparse and channel.nonnegative else _smooth_start(o, blur) - background,
        preconditioner=_preconditioner(o, blur, options, bounded=bounded),
        noise_norm=noise_norm * target / options.strength**STRENGTH_POWER,
        regularization=options.regularization,
        nonnegative=bounded,
        window=window(options),
        storage="half" if is_rough and not hybrid and window(options) is None else "full",
        max_iterations=limit,
        callback=monitor,
    )
    reason = monitor.reason if result.stop_reason is StopReason.CALLBACK else None
    image = blur.crop(result.x)
    image = (at_least(image, 0.0) if channel.nonnegative else image) + background
    return image, Convergence(monitor.residuals, reason or result.stop_reason)


def _informative_share(o: Observation) -> float:
    """Return the mean gain of Wiener's filter, for a scene with the spectrum 1 / |ω|²."""
    psf = o.channel.kernel.values
    grid = tuple(min(2 * n + 16, 64) if n > 1 else 1 for n in psf.shape)
    signal = power_on(psf, grid) * (o.channel.contrast / o.sigma) ** 2
    return float(np.mean(signal / (signal + sum(laplacian(grid)))))


def _weighted(blur: Blur, image: Array, o: Observation) -> tuple[Operator, Array]:
    """Return W A and W b."""
    xp = arrays.namespace(image)
    parts = [] if o.variance is None else [o.scene.crop(o.variance) ** -0.5]
    parts += [] if o.trust is None else [xp.sqrt(o.trust)]
    parts += [] if o.clipped is None else [1 - (1 - CLIPPED_WEIGHT) * o.clipped]
    if not parts:
        return blur, xp.reshape(image, (-1,))
    w = xp.reshape(math.prod(parts), (-1,))
    return with_scaled_rows(blur, w), multiply(w, xp.reshape(image, (-1,)))


def _max_iterations(options: Options) -> int:
    given = options.max_iterations
    return MAX_ITERATIONS[options.quality] if given is None else given


def _preconditioner(
    o: Observation, blur: Blur, options: Options, *, bounded: bool
) -> Preconditioner | None:
    if isinstance(options.preconditioner, Wavelet | TotalVariation):
        return options.preconditioner.for_shape(blur.scene_shape)
    if options.preconditioner is not None:
        return options.preconditioner
    if options.prior == "wavelet":
        plain = options.regularization is None  # Stopping early is its only regularisation.
        return (
            Wavelet(blur.scene_shape, floor=3e-4, coarse=0.05)
            if plain
            else Wavelet(blur.scene_shape)
        )
    # Nonnegativity brings its own diag(x), which is the sparse preconditioner for p = 1.
    if options.prior == "none" or (bounded and options.p == 1):
        return None
    return Sparse(options.p, floor=1e-4 * o.sigma)


def _smooth_start(o: Observation, blur: Blur) -> Array:
    """Return the image, lightly smoothed and extended over the scene."""
    before = [part.start for part in blur.region]
    after = [n - part.stop for n, part in zip(blur.scene_shape, blur.region, strict=True)]
    image = o.scene.crop(o.scene.smoothed(o.scene.extended(o.data), 1.0))
    x = Mirror(o.scene.shape, before, after).extend(image)
    return arrays.namespace(x).reshape(x, (-1,))
