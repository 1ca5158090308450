"""Problems with a stated objective: ½ ‖b − A x‖² with ℓ1, total variation or both."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse

import flexkrylov as fk

import scenes

SIDE = 128


@dataclass(frozen=True, eq=False)
class Objective:
    """The penalty is `l1` ‖W x‖₁, and `tv` times the total variation."""

    A: Any
    truth: np.ndarray
    l1: float = 0.0
    tv: float = 0.0
    W: Any = None
    nonnegative: bool = False
    seed: int = 0

    @functools.cached_property
    def products(self) -> tuple[Callable[..., np.ndarray], Callable[..., np.ndarray]]:
        """A and Aᴴ, as functions."""
        if hasattr(self.A, "matvec"):
            return self.A.matvec, self.A.rmatvec
        return self.A.__matmul__, self.A.T.tocsr().__matmul__

    @functools.cached_property
    def data(self) -> tuple[np.ndarray, float]:
        """b, and the norm of its noise, which is 1 %."""
        clean, rng = self.products[0](self.truth.ravel()), np.random.default_rng(self.seed)
        noise = rng.standard_normal(2 * len(clean)).view(complex)
        noise = noise if np.iscomplexobj(clean) else noise.real
        size = 0.01 * float(np.linalg.norm(clean))
        return (clean + noise * (size / np.linalg.norm(noise))).astype(clean.dtype), size

    @functools.cached_property
    def lipschitz(self) -> float:
        """‖A‖², by the power method."""
        (forward, adjoint), x = self.products, np.random.default_rng(0).random(self.truth.size)
        for _ in range(30):
            x = adjoint(forward((x / np.linalg.norm(x)).astype(self.truth.dtype)))
        return float(np.linalg.norm(x))

    def value(self, x: np.ndarray) -> float:
        """Return the objective."""
        total = np.sum(abs(self.products[0](x) - self.data[0]) ** 2, dtype=float) / 2
        total += self.l1 * np.sum(abs(x if self.W is None else self.W @ x), dtype=float)
        if self.tv:
            pairs = (fk.operators.Gradient(self.truth.shape) @ x).reshape(2, -1)
            total += self.tv * np.linalg.norm(pairs, axis=0).sum(dtype=float)
        return float(total)

    def minimized(self, **keywords: Any) -> Any:
        """Return the result of `minimize`."""
        terms = [(self.tv, self.tv and fk.operators.Gradient(self.truth.shape)), (self.l1, self.W)]
        lams, penalties = zip(*(term for term in terms if term[0]), strict=True)
        stated = {"regularization": lams, "penalty": penalties, "nonnegative": self.nonnegative}
        return fk.minimize(self.A, self.data[0], **stated | keywords)


def _spiky(count: int, seed: int) -> np.ndarray:
    rng, x = np.random.default_rng(seed), np.zeros(SIDE**2)
    places = rng.choice(x.size, count, replace=False)
    x[places] = rng.uniform(1, 2, count) * rng.choice([-1, 1], count)
    return x


def cosines(seed: int = 0) -> Objective:
    """Return 30 % of the cosine coefficients of a sparse x."""
    n = SIDE**2
    rows = np.sort(np.random.default_rng(seed + 100).choice(n, 3 * n // 10, replace=False))

    def adjoint(y: np.ndarray) -> np.ndarray:
        spectrum = np.zeros(n)
        spectrum[rows] = y
        return scipy.fft.idct(spectrum, norm="ortho")

    A = fk.operators.from_functions(
        lambda x: scipy.fft.dct(x, norm="ortho")[rows], adjoint, len(rows), n
    )
    return Objective(A, _spiky(n // 25, seed), l1=0.004, seed=seed)


def coils(seed: int = 0) -> Objective:
    """Return a third of the lines of a phantom's spectrum, through four coils."""
    image, axis = fk.problems.shepp_logan(SIDE).astype(complex), np.linspace(-1, 1, SIDE)
    offsets = axis[:, None] + 1j * axis - np.array([1, 1j, -1, -1j])[:, None, None]
    maps = np.exp(-(abs(offsets) ** 2) / 2 + 1j * offsets.real)
    maps /= np.linalg.norm(maps, axis=0)
    lines = np.random.default_rng(seed).random(SIDE) < 0.25 + (abs(np.fft.fftfreq(SIDE)) < 0.06)

    def adjoint(y: np.ndarray) -> np.ndarray:
        spectra = np.zeros(maps.shape, complex)
        spectra[:, lines] = y
        return np.sum(maps.conj() * scipy.fft.ifft2(spectra, norm="ortho"), axis=0)

    A = fk.operators.from_functions(
        lambda x: scipy.fft.fft2(maps * x, norm="ortho")[:, lines],
        adjoint,
        (4, int(lines.sum()), SIDE),
        image.shape,
    )
    return Objective(A, image, l1=0.002, W=fk.operators.Wavelet(image.shape), seed=seed)


def spikes(seed: int = 0) -> Objective:
    """Return spikes under a Ricker wavelet."""
    t = np.arange(-20, 21) / 4
    A = fk.operators.Blur((1 - t * t) * np.exp(-t * t / 2), SIDE**2, "zero")
    return Objective(A, _spiky(SIDE**2 // 40, seed), l1=0.03, seed=seed)


def stars(seed: int = 0) -> Objective:
    """Return stars under a Gaussian blur."""
    A = fk.operators.Blur(fk.psfs.gaussian(2), (SIDE, SIDE), "zero")
    return Objective(A, abs(_spiky(SIDE**2 // 150, seed)), l1=6e-5, seed=seed)


def tomography(seed: int = 0, side: int = SIDE, angles: int = 20) -> Objective:
    """Return a phantom seen from few angles."""
    problem = fk.problems.tomography(side, angles=np.linspace(0, 180, angles, endpoint=False))
    lam = 0.5 * side / 128 * (angles / 20) ** 0.5
    return Objective(problem.A, problem.x.reshape(problem.shape), tv=lam, seed=seed)


def inpainting(seed: int = 0) -> Objective:
    """Return 30 % of a photograph's pixels."""
    image = scenes.bundled("camera", 0.25)
    kept = np.random.default_rng(seed).random(image.size) < 0.3
    A = scipy.sparse.eye_array(image.size, format="csr")[kept]
    return Objective(A, image, tv=0.004, seed=seed)


def blur(seed: int = 0, side: int = 256) -> Objective:
    """Return a shaken photograph, in float32."""
    A = fk.operators.Blur(np.float32(scenes.BLURS["shake"]), (side, side))
    return Objective(A, scenes.mosaic(A.scene_shape), tv=3e-4, seed=seed)


PROBLEMS: dict[str, Callable[[int], Objective]] = {
    "Cosine sensing, ℓ1": cosines,
    "Four coils, wavelets": coils,
    "Spikes": spikes,
    "Blurred stars": stars,
    "Blurred stars, x ≥ 0": lambda seed: replace(stars(seed), nonnegative=True),
    "Tomography, TV": tomography,
    "Tomography, TV, x ≥ 0": lambda seed: replace(tomography(seed), nonnegative=True),
    "Inpainting, TV": inpainting,
    "Tomography, TV and ℓ1": lambda seed: replace(tomography(seed), l1=0.5),
}
