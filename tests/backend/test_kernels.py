"""Each compiled or CUDA kernel against its array API twin, on odd sizes."""

import numpy as np
import pytest

from flexkrylov.backend import vectors
from flexkrylov.backend.basis import Storage
from flexkrylov.backend.frame_levels import Law, Weighting, levels_for
from flexkrylov.backend.frames import weigh
from flexkrylov.backend.plain import frames as plain_frames
from flexkrylov.backend.plain import vectors as plain_vectors

from helpers import difference

TOLERANCE = {"float32": 2e-5, "float64": 1e-13, "complex128": 1e-13}


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("n", [1, 1003, 140_001])
def test_vector_kernels(xp, rng, dtype, n):
    x, y = (rng.random((2, n)) + 1 + (1j * rng.random((2, n)) if "c" in dtype else 0)).astype(dtype)
    square = np.asarray(4, dtype)
    calls = {
        "combine": (2.0, -x, -0.5, y),
        "scale": (3.0, x),
        "multiply": (x, y),
        "divide": (x, y),
        "magnitudes": (-x, 1.5),
        "divide_by_root": (x, square),
    }
    for name, inputs in calls.items():
        moved = [xp(a) if isinstance(a, np.ndarray) else a for a in inputs]
        found, expected = getattr(vectors, name)(*moved), getattr(plain_vectors, name)(*inputs)
        assert xp.host(found).dtype == expected.dtype, name
        assert difference(xp.host(found), expected) < TOLERANCE[dtype], name
    assert complex(vectors.inner(xp(x), xp(y))) == pytest.approx(np.vdot(x, y), TOLERANCE[dtype])


@pytest.mark.parametrize("size", [1e-30, 1.0, 1e30])
def test_norm_survives_squares_that_overflow(xp, size):
    assert vectors.norm(xp([3 * size, 4 * size], "float32")) == pytest.approx(5 * size, 1e-6, 0)


@pytest.mark.parametrize(
    ("shape", "taps", "dtype"),
    [
        ((37,), (2, 2), "float64"),
        ((17, 19), (2, 2), "float64"),
        ((3, 2), (2, 2), "float64"),
        ((1, 23), (2,), "float64"),
        ((131, 301), (3, 2), "float32"),
        ((21, 13), (4,), "float32"),
        ((5, 11, 13), (2, 2), "float64"),
    ],
)
@pytest.mark.parametrize("law", Law)
def test_frame_kernels(xp, rng, shape, taps, dtype, law):
    shrink = law is not Law.GROW
    v, guide, variance = rng.uniform(0.5, 2, (3, *shape)).astype(dtype)
    levels = levels_for(shape, taps)
    parameters = tuple(rng.uniform(0.1, 0.5, level.bands) for level in levels)
    weighting = Weighting(levels, parameters, (1.0 * shrink, 0.5), law, 0.1, 0.7)
    expected = plain_frames.weigh(weighting, [v, guide], 0.8, variance if shrink else None)
    found = weigh(weighting, [xp(v), xp(guide)], 0.8, xp(variance) if shrink else None)
    assert xp.host(found).dtype == dtype
    assert difference(xp.host(found), expected) < TOLERANCE[dtype]


@pytest.mark.parametrize("taps", [(2, 2, 2), (3, 2), (4,)])
def test_the_frame_is_tight(rng, taps):
    x, levels = rng.random((9, 14)), levels_for((9, 14), taps)
    ones = Weighting(levels, tuple(np.ones(level.bands) for level in levels), (0, 1), Law.GROW, 1.0)
    assert difference(weigh(ones, [x, 0 * x], 1.0), x) < 1e-14


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize(("n", "window"), [(101, None), (101, 3), (20_011, None)])
def test_gram_schmidt_has_the_accuracy_of_two_passes(xp, rng, dtype, n, window):
    basis, eps = Storage(window).basis(xp(np.zeros(n), dtype)), np.finfo(dtype).eps
    shared = rng.standard_normal(n)
    for k in range(14):
        # Nearly parallel vectors, on which one pass loses all orthogonality.
        w = (shared + rng.standard_normal(n) * eps ** (k % 3 / 4)) * (1j**k if "c" in dtype else 1)
        rest = basis.orthogonalize(xp(w, dtype))
        rebuilt = basis.expand(rest.coefficients, 1.0, rest.vector)
        assert difference(xp.host(rebuilt), w) < 30 * eps
        basis.append(rest.vector, 1 / rest.norm)
    U = xp.host(basis.stacked()).astype(complex)
    assert U.shape[1] == (window or 14)
    assert np.linalg.norm(np.eye(U.shape[1]) - U.conj().T @ U, 2) < 50 * eps
