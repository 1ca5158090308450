"""Restoration by one long solve: for the sparse prior, for none, and for a hybrid rule."""

from __future__ import annotations

import math
from collections.abc import Callable

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.vectors import at_least, multiply, norm
from ...operators.blur import Blur
from ...operators.field import Field
from ...operators.mirror import Mirror
from ...operators.protocol import Operator, Products
from ...preconditioners import Preconditioner, Sparse, Wavelet
from ...solvers.methods import SOLVERS
from ...solvers.result import Iterate, StopReason
from ..options import Options
from .history import UNEXPLAINED, History, Progress, reason_at
from .observation import Observation

#: A saturated pixel says little, but with no weight at all nothing would hold it.
SATURATED_WEIGHT = 0.05
MAX_ITERATIONS = {"fast": 40, "balanced": 100, "best": 300}
#: With no preconditioner a window of 1 is exact; the sparse one needs a longer memory.
WINDOWS = {"none": 1, "sparse": 8}
#: The best image leaves this share of the noise in the residual: the rest has been fitted.
#: A sparse one has fewer pixels to fit it with.
NOISE_SHARE, SPARSE_NOISE_SHARE = 0.97, 0.99
MIN_NOISE_SHARE = 0.01
#: Fitting mere noise lowers χ² by about this much a step for each lit pixel, up to this step, and
#: by less and less after it.
NOISE_GAIN, NOISE_GAIN_UNTIL = 0.2, 10
#: The residual has stalled if this many steps have lowered it by less than a share, which is
#: small near the noise level, where the last gains are, and larger far from it.
STALL_STEPS = 10
STALL_NEAR, STALL_FAR = 5e-4, 0.03


def stored_vectors(options: Options) -> int:
    """Return how many long vectors the bases of such a solve hold at the most."""
    sets = 3 if options.method == "flsqr" else 2
    return sets * (_window(options) or _max_iterations(options) + 1)


def restore(
    observation: Observation, options: Options, progress: Progress
) -> tuple[Array, History]:
    """Restore one channel; return the image and how it went."""
    o, channel = observation, observation.channel
    xp = arrays.namespace(o.data)
    kernel = channel.kernel
    psf = Field(kernel.psfs, kernel.nodes) if kernel.varies else kernel.values
    blur = Blur(psf, o.shape, options.boundary, kernel.center)
    A: Operator = blur
    background = options.background or 0.0
    b, weights = xp.reshape(o.data - background, (-1,)), _weights(o)
    if weights is not None:
        w = xp.reshape(weights, (-1,))
        b = multiply(w, b)
        A = Products(
            blur.shape,
            lambda x: multiply(w, blur.matvec(x)),
            lambda y: blur.rmatvec(multiply(w, y)),
        )
    limit, hybrid, history = _max_iterations(options), options.regularization is not None, History()
    target, share = 1.0 if hybrid else NOISE_SHARE, None
    if options.prior == "sparse" and not hybrid:
        # The allowance for an inexact PSF is large among bright points. A fit that still falls
        # quickly below it shows that the PSF is better than that.
        share = max(channel.noise / channel.sigma, MIN_NOISE_SHARE)
        target = SPARSE_NOISE_SHARE * share
    chi_square = None if share is None else o.known / share**2
    callback = _watch(
        history, o.noise_norm, lambda k: progress(k / limit), chi_square, hybrid=hybrid
    )

    # Where it only comes of a look at the image, nonnegativity is not worth restarting for.
    constrain = options.nonnegative or (
        options.prior == "sparse" and not hybrid and options.method != "faflsmr"
    )
    result = SOLVERS[options.method](
        A,
        b,
        x0=None
        if options.prior == "sparse" and channel.nonnegative
        else _smooth_start(o, blur) - background,
        preconditioner=_preconditioner(
            o, blur, options, constrained=channel.nonnegative and constrain
        ),
        noise_norm=o.noise_norm * target,
        regularization=options.regularization,
        nonnegative=channel.nonnegative and constrain,
        window=_window(options),
        max_iterations=limit,
        callback=callback,
    )
    stopped = result.stop_reason is StopReason.CALLBACK
    history.reason = reason_at(history.residuals[-1]) if stopped else result.stop_reason
    image = blur.crop(result.x)
    return (at_least(image, 0.0) if channel.nonnegative else image) + background, history


def _weights(o: Observation) -> Array | None:
    """Return what each pixel counts for in the fit; None if all are 1."""
    parts = [] if o.variance is None else [o.crop(o.variance) ** -0.5]
    for flags, weight in ((o.holes, 0.0), (o.saturated, SATURATED_WEIGHT)):
        if flags is not None:
            parts.append(1 - (1 - weight) * arrays.cast(flags, o.data.dtype))
    return math.prod(parts) if parts else None


def _max_iterations(options: Options) -> int:
    return (
        MAX_ITERATIONS[options.quality]
        if options.max_iterations is None
        else options.max_iterations
    )


def _window(options: Options) -> int | None:
    return WINDOWS[options.prior] if options.regularization is None else None


def _preconditioner(
    o: Observation, blur: Blur, options: Options, *, constrained: bool
) -> Preconditioner | None:
    if options.prior == "wavelet":
        return Wavelet(blur.scene_shape)
    # Nonnegativity brings its own diag(x), which is the sparse preconditioner for p = 1.
    if options.prior == "none" or (constrained and options.p == 1):
        return None
    return Sparse(options.p, floor=1e-4 * o.channel.sigma)


def _smooth_start(o: Observation, blur: Blur) -> Array:
    """Return the image, lightly smoothed and extended over the scene."""
    before = [part.start for part in blur.region]
    after = [n - part.stop for n, part in zip(blur.scene_shape, blur.region, strict=True)]
    scene = Mirror(o.shape, before, after).extend(o.crop(o.smoothed(1.0)))
    return arrays.namespace(scene).reshape(scene, (-1,))


def _watch(
    history: History,
    noise_norm: float,
    progress: Progress,
    chi_square: float | None,
    *,
    hybrid: bool,
) -> Callable[[Iterate], bool]:
    """Return the callback that records the residual, and stops the solve once it has stalled.

    With the `chi_square` of a residual of 1, it also stops a sparse fit that has come to the noise.
    """

    def callback(iterate: Iterate) -> bool:
        now = iterate.residual_norm / noise_norm
        history.residuals.append(now)
        progress(iterate.iteration)
        if chi_square is not None and _fits_noise(iterate, history, chi_square):
            return True
        far = not 1 / UNEXPLAINED < now < UNEXPLAINED
        held = hybrid and now < UNEXPLAINED  # By the penalty, and not by a stall.
        if iterate.iteration <= STALL_STEPS or held:
            return False
        return now > (1 - (STALL_FAR if far else STALL_NEAR)) * history.residuals[-1 - STALL_STEPS]

    return callback


def _fits_noise(iterate: Iterate, history: History, chi_square: float, steps: int = 3) -> bool:
    """Say whether the last `steps` gained no more than noise would; they break stars into specks.

    Unlike the noise level, this test survives an error of a few per cent in the noise's estimate.
    """
    if (k := iterate.iteration) <= steps:
        return False
    xp = arrays.namespace(iterate.x)
    lit = (float(xp.sum(abs(iterate.x))) / (norm(iterate.x) or 1.0)) ** 2
    gain = chi_square * (history.residuals[-1 - steps] ** 2 - history.residuals[-1] ** 2) / steps
    return gain < NOISE_GAIN * lit * min(1, NOISE_GAIN_UNTIL / k)
