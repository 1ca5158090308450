"""Array libraries, test images and references that do not use the code under test."""

import importlib
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal

import flexkrylov as fk

SOLVERS = [fk.faflsqr, fk.flsqr, fk.fcgls, fk.faflsmr]


class Run(NamedTuple):
    code: int
    out: str
    err: str


class Library:
    """Moves NumPy arrays into a library and back. NumPy's own become read-only."""

    def __init__(self, name):
        self.name = name
        modules = {"compiled": "numpy", "strict": "array_api_strict", "jax": "jax.numpy"}
        self.module = importlib.import_module(modules.get(name, name))

    def __call__(self, x, dtype=None):
        x = np.array(x, dtype, order="C")
        if self.module is np:
            x.flags.writeable = False
            return x
        if self.name == "strict":
            return self.module.asarray(x, device=self.module.Device("device1"))
        return self.module.asarray(x)

    def host(self, x):
        """Return `x` as a NumPy array, after checking that it was in this library."""
        assert type(x) is type(self([0.0]))
        if self.name == "strict":
            assert x.device == self.module.Device("device1")
            return np.from_dlpack(x.to_device(self.module.Device("CPU_DEVICE")))
        return x.get() if self.name == "cupy" else np.asarray(x)

    def changing(self, n, dtype=float):
        """Return a preconditioner that differs at each step, and does not amplify rounding."""
        return lambda x, k: self(diagonal(n, k), dtype)


def diagonal(n, k):
    return np.random.default_rng(k).uniform(0.3, 3, n)


def difference(x, reference):
    return np.linalg.norm(np.ravel(x) - np.ravel(reference)) / np.linalg.norm(np.ravel(reference))


def system(m=40, n=25, dtype=float, seed=0):
    """Return a well-conditioned A, and a b outside its range."""
    rng = np.random.default_rng(seed)
    Ab = rng.standard_normal((m, n + 1))
    if np.dtype(dtype).kind == "c":
        Ab = Ab + 1j * rng.standard_normal((m, n + 1))
    return Ab[:, :n].astype(dtype), Ab[:, n].astype(dtype)


def iterates(xp, solver, A, b, **keywords):
    """Return every x_k as a row, and the result."""
    rows = []
    result = solver(A, b, callback=lambda it: rows.append(it.x), **{"rtol": 0} | keywords)
    return np.array([xp.host(x) for x in rows]), result


def scene(shape, seed=0):
    """Return flat regions with sharp edges, on a gentle slope; values lie inside (0, 1)."""
    noise = np.random.default_rng(seed).standard_normal((2, *shape))
    a, b = (scipy.ndimage.gaussian_filter(x, s) for x, s in zip(noise, (5, 3), strict=True))
    return 0.2 + 0.35 * (a > 0) + 0.2 * (b > b.std()) + np.linspace(0, 0.1, shape[-1])


def observed(shape, psf, noise=0.005, seed=0):
    """Return a true image and its blurred version, both crops of a larger scene."""
    whole = scene(tuple(np.add(shape, psf.shape) - 1), seed)
    blurred = scipy.signal.convolve(whole, psf, "valid")
    starts = np.subtract(psf.shape, 1) - np.array(psf.shape) // 2
    truth = whole[tuple(slice(s, s + n) for s, n in zip(starts, shape, strict=True))]
    return truth, blurred + noise * np.random.default_rng(seed).standard_normal(shape)


def observed_color(shape, psf, noise=0.005):
    (a, blurred_a), (b, blurred_b) = (observed(shape, psf, 0, seed) for seed in (0, 1))
    mix = np.array([[0.9, 0.8, 0.6], [0.1, 0.0, 0.2]])
    truth, blurred = np.stack([a, b], -1) @ mix, np.stack([blurred_a, blurred_b], -1) @ mix
    return truth, blurred + noise * np.random.default_rng(0).standard_normal(blurred.shape)


def psnr(x, truth):
    return -10 * np.log10(np.mean((np.asarray(x, float) - truth) ** 2))


def write_dng(name):
    import tifffile

    psf = fk.psfs.gaussian(2)
    truth, blurred = observed((96, 128), psf, 0.002)
    tags = [(50706, 1, 4, (1, 4, 0, 0)), (33421, 3, 2, (2, 2)), (33422, 1, 4, (0, 1, 1, 2))]
    tifffile.imwrite(
        name, np.uint16(blurred * 40000), photometric=32803, extratags=tags, metadata=None
    )
    return truth, blurred


def matrix(rng, shape, condition, is_complex):
    """Return a random matrix whose singular values fall evenly from 1."""
    rank = min(shape)
    U, V = (
        np.linalg.qr(
            rng.normal(size=(n, rank)) + (1j * rng.normal(size=(n, rank)) if is_complex else 0)
        )[0]
        for n in shape
    )
    return U * np.geomspace(1, 1 / condition, rank) @ V.conj().T
