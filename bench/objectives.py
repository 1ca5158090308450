"""Problems with a stated objective, ½ ‖b − A x‖² + λ ‖L x‖₁, and the peers that minimise it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pylops
import pyproximal
import scipy.fft
import scipy.sparse.linalg

import flexkrylov as fk

import scenes

#: The steps of the dual method that gives FISTA the proximal map of total variation.
PROX_STEPS = 5


@dataclass(frozen=True, eq=False)
class Objective:
    """With a `shape`, the penalty is total variation; else it is ‖x‖₁."""

    A: Any
    truth: np.ndarray
    lam: float
    shape: tuple[int, ...] | None = None
    noise: float = 0.01
    seed: int = 0

    @functools.cached_property
    def operator(self) -> Any:
        """A, as SciPy's operator."""
        if hasattr(self.A, "matvec"):
            return self.A
        return scipy.sparse.linalg.aslinearoperator(self.A)

    @functools.cached_property
    def data(self) -> tuple[np.ndarray, float]:
        """b, and the norm of its noise."""
        clean, rng = self.operator.matvec(self.truth), np.random.default_rng(self.seed)
        noise = rng.standard_normal(2 * len(clean)).view(complex)
        noise = noise if np.iscomplexobj(clean) else noise.real
        size = self.noise * float(np.linalg.norm(clean))
        return (clean + noise * (size / np.linalg.norm(noise))).astype(clean.dtype), size

    @functools.cached_property
    def L(self) -> Any:
        """The penalty's operator, or None."""
        return self.shape and fk.operators.Gradient(self.shape)

    @functools.cached_property
    def lipschitz(self) -> float:
        """‖A‖², by the power method."""
        x = np.random.default_rng(0).random(self.A.shape[1]).astype(self.truth.dtype)
        for _ in range(30):
            x = self.operator.rmatvec(self.operator.matvec(x / np.linalg.norm(x)))
        return float(np.linalg.norm(x))

    def value(self, x: np.ndarray) -> float:
        """Return the objective."""
        sizes = np.linalg.norm(self.L.matvec(x).reshape(2, -1), axis=0) if self.L else abs(x)
        r = self.operator.matvec(x) - self.data[0]
        return float(np.sum(abs(r) ** 2, dtype=float) / 2 + self.lam * sizes.sum(dtype=float))

    def minimized(self, **keywords: Any) -> Any:
        """Return the result of `minimize`."""
        keywords = {"regularization": self.lam, "penalty": self.L} | keywords
        return fk.minimize(self.A, self.data[0], **keywords)


def fista(problem: Objective, length: float) -> Iterator[np.ndarray]:
    """Yield FISTA's iterates with gradient restarts, for a step of `length` / ‖A‖²."""
    A, b, L, step = problem.operator, problem.data[0], problem.L, length / problem.lipschitz
    x = y = np.zeros(A.shape[1], b.dtype)
    t, threshold, dual = 1.0, step * problem.lam, np.zeros((2, A.shape[1]), b.dtype)
    while True:
        v = y - step * A.rmatvec(A.matvec(y) - b)
        if L:  # Beck and Teboulle's fast gradient projection, from the last step's dual.
            ahead = dual
            for n in range(PROX_STEPS):
                moved = ahead + L.matvec(v - L.rmatvec(ahead.ravel())).reshape(2, -1) / 8
                moved /= np.maximum(np.sqrt(abs(moved[0]) ** 2 + abs(moved[1]) ** 2) / threshold, 1)
                ahead, dual = moved + n / (n + 3) * (moved - dual), moved
            new = v - L.rmatvec(dual.ravel())
        else:
            new = v - np.clip(v, -threshold, threshold)
        t = 1.0 if np.vdot(y - new, new - x).real > 0 else t
        following = (1 + (1 + 4 * t * t) ** 0.5) / 2
        x, y, t = new, new + (t - 1) / following * (new - x), following
        yield x


def proximal(problem: Objective, length: float, steps: int) -> np.ndarray:
    """Return PyProximal's result: by its accelerated gradient, or for a gradient by primal-dual."""
    A, b, size = problem.operator, problem.data[0], problem.lipschitz**0.5
    if np.iscomplexobj(b):
        return np.full(A.shape[1], np.nan)  # Its norm of groups is real.
    wrapped, start = pylops.FunctionOperator(A.matvec, A.rmatvec, *A.shape), np.zeros(A.shape[1])
    if not problem.L:
        terms = pyproximal.L2(wrapped, b), pyproximal.L1(problem.lam)
        return pyproximal.optimization.primal.ProximalGradient(
            *terms, start, tau=min(length, 1.3) / size**2, niter=steps, acceleration="fista"
        )
    gradient = size / 8**0.5 * pylops.Gradient(problem.shape, kind="forward")
    terms = pyproximal.L2(b=b), pyproximal.L21(2, problem.lam * 8**0.5 / size)
    return pyproximal.optimization.primaldual.PrimalDual(
        pyproximal.Box(),
        pyproximal.VStack(terms, nn=[A.shape[0], gradient.shape[0]]),
        pylops.VStack([wrapped, gradient]),
        start,
        tau=length / size**2,
        mu=0.49 / length,
        niter=steps,
    )


def _spiky(n: int, count: int, seed: int) -> np.ndarray:
    rng, x = np.random.default_rng(seed), np.zeros(n)
    x[rng.choice(n, count, replace=False)] = rng.uniform(1, 2, count) * rng.choice([-1, 1], count)
    return x


def sampling(seed: int = 0) -> Objective:
    """Return 300 of 1000 cosine coefficients of a sparse x."""
    rows = np.random.default_rng(seed).choice(1000, 300, replace=False)
    A = scipy.fft.dct(np.eye(1000), norm="ortho", axis=0)[rows]
    return Objective(A, _spiky(1000, 40, seed), 0.004, seed=seed)


def spikes(seed: int = 0) -> Objective:
    """Return spikes under a Ricker wavelet."""
    t = np.arange(-20, 21) / 4
    A = fk.operators.Blur((1 - t * t) * np.exp(-t * t / 2), 1000, "zero")
    return Objective(A, _spiky(1000, 25, seed), 0.03, seed=seed)


def stars(seed: int = 0, side: int = 128, dtype: type = float) -> Objective:
    """Return stars under a Gaussian blur."""
    A = fk.operators.Blur(fk.psfs.gaussian(2), (side, side), "zero")
    return Objective(A, abs(_spiky(side**2, side**2 // 150, seed)).astype(dtype), 6e-5, seed=seed)


def tomography(seed: int = 0, side: int = 128, angles: int = 20) -> Objective:
    """Return a phantom seen from few angles."""
    problem = fk.problems.tomography(side, angles=np.linspace(0, 180, angles, endpoint=False))
    return Objective(
        problem.A, problem.x, 0.5 * side / 128 * (angles / 20) ** 0.5, problem.shape, seed=seed
    )


def inpainting(seed: int = 0) -> Objective:
    """Return 30 % of a photograph's pixels."""
    image = scenes.bundled("camera", 0.25)
    kept = np.random.default_rng(seed).random(image.size) < 0.3
    A = scipy.sparse.eye_array(image.size, format="csr")[kept]
    return Objective(A, image.ravel(), 0.004, image.shape, seed=seed)


def mri(seed: int = 0) -> Objective:
    """Return a third of the lines of a phantom's spectrum."""
    image = fk.problems.shepp_logan(128).astype(complex)
    lines = np.random.default_rng(seed).random(128) < 0.2 + (abs(np.fft.fftfreq(128)) < 0.06)

    def adjoint(y: np.ndarray) -> np.ndarray:
        spectrum = np.zeros(image.shape, complex)
        spectrum[lines] = y
        return scipy.fft.ifft2(spectrum, norm="ortho")

    A = fk.operators.from_functions(
        lambda x: scipy.fft.fft2(x, norm="ortho")[lines],
        adjoint,
        (int(lines.sum()), 128),
        image.shape,
    )
    return Objective(A, image.ravel(), 0.001, image.shape, seed=seed)


def blur(seed: int = 0, side: int = 256) -> Objective:
    """Return a shaken photograph, in float32."""
    A = fk.operators.Blur(np.float32(scenes.BLURS["shake"]), (side, side))
    return Objective(A, scenes.mosaic(A.scene_shape).ravel(), 3e-4, A.scene_shape, seed=seed)


PROBLEMS: dict[str, Callable[[int], Objective]] = {
    "sampling": sampling,
    "spikes": spikes,
    "stars": stars,
    "tomography": tomography,
    "inpainting": inpainting,
    "MRI": mri,
}
