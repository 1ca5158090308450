"""Other tools at their best: padded, and with the parameter that suits the true image."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pylops
import pyproximal
import scipy.fft
import scipy.sparse.linalg
from skimage import restoration

import flexkrylov as fk
from flexkrylov.imaging.restoration import richardson_lucy as ours

from scenes import Case

Run = Callable[[], np.ndarray]
STEPS = (1, 2, 3, 5, 7, 10, 14, 20, 28, 40, 56, 80, 113, 160, 226, 320, 450, 640)


class Peer(NamedTuple):
    """A method with one parameter, and the values to try, in order from a first guess."""

    restore: Callable[[Case, float], np.ndarray]
    values: Callable[[Case], tuple[Iterable[float], Iterable[float]]]

    def search(self, case: Case, enough: float = math.inf) -> tuple[float, float]:
        """Walk each way from the guess while the PSNR rises; return the best value and its PSNR."""
        up, down = self.values(case)
        score = functools.cache(lambda value: case.psnr(self.restore(case, value)))
        best = next(iter(up))
        for way in (up, down):
            for value in way:
                if score(best) >= enough or score(value) < score(best):
                    break
                best = value
        return best, score(best)

    def tuned(self, case: Case) -> Run:
        """Return the run with the best value."""
        return functools.partial(self.restore, case, self.search(case)[0])


def _steps(case: Case) -> tuple[tuple[int, ...], tuple[int, ...]]:
    return STEPS[5:], STEPS[4::-1]


def _around(guess: float) -> tuple[list[float], list[float]]:
    return [guess * 1.5**i for i in range(20)], [guess / 1.5**i for i in range(1, 20)]


def _padded(case: Case, mode: str = "reflect") -> tuple[np.ndarray, tuple[slice, ...]]:
    """Return the image on a larger grid with fast FFTs, and where it lies in it."""
    axes = list(zip(case.blurred.shape, case.psf.shape, strict=True))
    widths = [(k, scipy.fft.next_fast_len(n + 2 * k, True) - n - k) for n, k in axes]
    return np.pad(case.blurred, widths, mode), tuple(slice(k, k + n) for n, k in axes)


def _spectrum(kernel: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    placed = np.pad(kernel, [(0, n - k) for n, k in zip(shape, kernel.shape, strict=True)])
    placed = np.roll(placed, [-(k // 2) for k in kernel.shape], range(kernel.ndim))
    return scipy.fft.rfftn(placed.astype(np.float32))


def richardson_lucy(case: Case, steps: float) -> np.ndarray:
    """Run scikit-image's Richardson-Lucy, which needs data that are not negative."""
    image, inside = _padded(case)
    with scipy.fft.set_workers(-1):
        return restoration.richardson_lucy(image.clip(0), case.psf, int(steps), clip=False)[inside]


def cached_richardson_lucy(case: Case, steps: float) -> np.ndarray:
    """Run the Richardson-Lucy of `flexkrylov bench`, which has our own FFTs."""
    return ours.richardson_lucy(case.blurred, case.psf, int(steps))


def diplib(method: str, case: Case, regularization: float) -> np.ndarray:
    """Run one of DIPlib's methods, with its own padding and its own limit of 30 steps."""
    import diplib as dip

    return np.asarray(getattr(dip, method)(case.blurred, np.float32(case.psf), regularization))


def wiener(case: Case, balance: float) -> np.ndarray:
    """Run scikit-image's Wiener filter, on a padding that fades to its own blur."""
    image, inside = _padded(case, "edge")
    with scipy.fft.set_workers(-1):
        transfer = _spectrum(case.psf, image.shape)
        for _ in range(3):
            image = scipy.fft.irfftn(scipy.fft.rfftn(image) * transfer, image.shape)
            image[inside] = case.blurred
        return restoration.wiener(image, case.psf, balance, clip=False)[inside]


def _operator(case: Case) -> tuple[fk.operators.Blur, np.ndarray]:
    """Return our own operator, and the edge-padded image as a flat scene to start from."""
    A = fk.operators.Blur(case.psf.astype(np.float32), case.blurred.shape)
    widths = [(p.start, n - p.stop) for p, n in zip(A.region, A.scene_shape, strict=True)]
    return A, np.pad(case.blurred, widths, "edge").ravel()


def lsqr(case: Case, steps: float) -> np.ndarray:
    """Run SciPy's LSQR on our own operator, from the edge-padded image."""
    A, start = _operator(case)
    b = case.blurred.ravel() - A @ start
    return A.crop(
        start + scipy.sparse.linalg.lsqr(A, b, atol=0, btol=0, conlim=0, iter_lim=int(steps))[0]
    )


def _wrapped(A: fk.operators.Blur) -> pylops.LinearOperator:
    return pylops.FunctionOperator(A.matvec, A.rmatvec, *A.shape, dtype="float32")


def tv_admm(case: Case, weight: float, steps: int = 100) -> np.ndarray:
    """Minimise ½‖crop(Hx) − b‖² + weight TV(x) by ADMM, with the scene's margins unknown.

    Clipped pixels are lower bounds, which take four times the steps.
    """
    x, inside = _padded(case, "edge")
    shape, axes = x.shape, range(x.ndim)
    known = np.zeros_like(x)
    known[inside] = 1
    data, transfer = known * x, _spectrum(case.psf, shape)
    # These two penalties gave the quickest convergence on photographs.
    fit, smooth = 3 * math.sqrt(weight), 15 * weight
    waves = np.ix_(*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1]))
    roughness = sum(2 - 2 * np.cos(2 * np.pi * f) for f in waves).astype(np.float32)
    denominator = fit * abs(transfer) ** 2 + smooth * roughness
    blurred, u, w = x, np.zeros_like(x), np.zeros((x.ndim, *shape), x.dtype)
    with scipy.fft.set_workers(-1 if x.size > 2**18 else 1):  # Small FFTs lose by threads.
        for _ in range(steps * (4 if case.clips else 1)):
            u += blurred
            y = (data + fit * u) / (known + fit)
            if case.clips:
                y = np.where(data >= 1, np.maximum(y, u), y)
            u -= y
            w += np.stack([np.roll(x, -1, axis) - x for axis in axes])
            z = w * np.maximum(1 - weight / smooth / (np.sqrt((w * w).sum(0)) + 1e-12), 0)
            w -= z
            divergence = sum(np.roll(p, 1, axis) - p for axis, p in zip(axes, z - w, strict=True))
            spectrum = fit * transfer.conj() * scipy.fft.rfftn(y - u)
            spectrum = (spectrum + smooth * scipy.fft.rfftn(divergence)) / denominator
            x, blurred = (scipy.fft.irfftn(s, shape) for s in (spectrum, transfer * spectrum))
    return x[inside]


def tv_pyproximal(case: Case, weight: float, steps: int = 200) -> np.ndarray:
    """Minimise the same by PyProximal's primal-dual method."""
    A, start = _operator(case)
    # Scaled, so that both dual variables move at their own pace with one step size.
    scale, ndim = math.sqrt(5 * weight), case.psf.ndim
    gradient = scale * pylops.Gradient(A.scene_shape, kind="forward", dtype="float32")
    penalties = pyproximal.L2(b=case.blurred.ravel()), pyproximal.L21(ndim, weight / scale)
    x = pyproximal.optimization.primaldual.PrimalDual(
        pyproximal.Box(0, np.inf),
        pyproximal.VStack(penalties, nn=[A.shape[0], gradient.shape[0]]),
        pylops.VStack([_wrapped(A), gradient]),
        start,
        tau=(tau := 0.2 / math.sqrt(weight)),
        mu=0.99 / (tau * (1 + 4 * ndim * scale**2)),
        niter=steps,
    )
    return A.crop(x)


def _weights(case: Case) -> tuple[list[float], list[float]]:
    return _around(0.6 * case.noise**1.5)


CACHED = "Richardson-Lucy"
PEERS = {
    "Wiener": Peer(wiener, lambda case: _around(50 * case.noise**2)),
    CACHED: Peer(cached_richardson_lucy, _steps),
    "SciPy LSQR": Peer(lsqr, _steps),
    "TV, ADMM": Peer(tv_admm, _weights),
}
DIPLIB = {
    f"DIPlib {name}": Peer(functools.partial(diplib, method), lambda _, guess=guess: _around(guess))
    for name, method, guess in (
        ("Wiener", "WienerDeconvolution", 0.01),
        ("ICTM", "IterativeConstrainedTikhonovMiller", 0.01),
        ("FISTA", "FastIterativeShrinkageThresholding", 0.001),
    )
}


def tuned(case: Case) -> dict[str, Run]:
    """Return every peer, tuned. The two TV solvers minimise the same function, and share its λ."""
    runs = {name: peer.tuned(case) for name, peer in PEERS.items()}
    return runs | {"TV, PyProximal": functools.partial(tv_pyproximal, *runs["TV, ADMM"].args)}
