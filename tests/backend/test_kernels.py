"""Each compiled or CUDA kernel against its array API twin, on odd sizes."""

import numpy as np
import pytest

from flexkrylov.backend import vectors
from flexkrylov.backend.basis import Storage
from flexkrylov.backend.compiler import dispatch
from flexkrylov.backend.compiler.fusion import fused
from flexkrylov.regularizers.cosine import shrink_texture
from flexkrylov.regularizers.haar import reweigh, shrink_edges
from flexkrylov.regularizers.shrinkage import Context

from helpers import difference

TOLERANCE = {"float32": 2e-5, "float64": 1e-13, "complex128": 1e-13}


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("n", [1, 1003, 140_001])
def test_vector_kernels(xp, rng, dtype, n):
    x, y = (rng.random((2, n)) + 1 + (1j * rng.random((2, n)) if "c" in dtype else 0)).astype(dtype)
    square = np.asarray(4, dtype)
    calls = {
        "combine": ((2.0, -x, -0.5, y), -2 * x - y / 2),
        "scale": ((3.0, x), 3 * x),
        "multiply": ((x, y), x * y),
        "magnitudes": ((-x, 1.5), np.maximum(abs(x), 1.5)),
        "divide_by_root": ((x, square), x / 2),
    }
    for name, (inputs, expected) in calls.items():
        found = getattr(vectors, name)(*(xp(a) if isinstance(a, np.ndarray) else a for a in inputs))
        assert xp.host(found).dtype == expected.dtype, name
        assert difference(xp.host(found), expected) < TOLERANCE[dtype], name
    assert complex(vectors.inner(xp(x), xp(y))) == pytest.approx(np.vdot(x, y), TOLERANCE[dtype])


@pytest.mark.parametrize("size", [1e-30, 1.0, 1e30])
def test_norm_survives_squares_that_overflow(xp, size):
    assert vectors.norm(xp([3 * size, 4 * size], "float32")) == pytest.approx(5 * size, 1e-6, 0)


STENCILS = {
    "edges": lambda x, guide, variance: shrink_edges(x, (0.3, 0.2, 0.1)),
    "guided edges": lambda x, guide, variance: shrink_edges(
        x, (0.3, 0.2), Context(guide, 0.4, variance)
    ),
    "texture": lambda x, guide, variance: shrink_texture(
        x, 4 - x.ndim // 3, np.linspace(0.1, 0.2, 27)
    ),
    "guided texture": lambda x, *others: shrink_texture(
        x, 3, [0.1] * 27, Context(others[0], 0.4, others[1])
    ),
    "weights": lambda x, guide, variance: reweigh(x, guide, 0.8, (1, 1.4), 0.1, 0.7),
}


@pytest.mark.parametrize("name", STENCILS)
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        ((37,), "float64"),
        ((3, 2), "float32"),
        ((67, 301), "float32"),
        ((6, 1, 9), "float64"),
        ((5, 11, 13), "float32"),
    ],
)
def test_stencils(xp, rng, name, shape, dtype):
    inputs = rng.uniform(0.5, 2, (3, *shape)).astype(dtype)
    if xp.name == "numpy":
        pytest.skip("the plain twin is the reference")
    with dispatch.compile_from(1 << 30):
        expected = STENCILS[name](*inputs)
    found = xp.host(STENCILS[name](*map(xp, inputs)))
    assert found.dtype == dtype
    assert difference(found, expected) < TOLERANCE[dtype]
    assert difference(expected, inputs[0]) > 0.01


@pytest.mark.parametrize("shape", [(11,), (9, 14), (5, 6, 7)])
def test_the_frames_are_tight(rng, shape):
    x = rng.random(shape)
    assert difference(reweigh(x, 0 * x, 1.0, (1, 1, 1), 1.0, 1.0), x) < 1e-14
    assert difference(shrink_texture(x, 4, [1e-9] * 64), x) < 1e-14


def test_the_weights_follow_the_haar_coefficients(rng):
    v, x = rng.random((2, 16))
    mean, detail = ((np.eye(16) + sign * np.roll(np.eye(16), 1, 1)) / 2 for sign in (1, -1))
    weights = 3 * (abs(detail @ x) / 2 + 0.1)
    expected = 0.7 * mean.T @ mean @ v + detail.T @ (weights * (detail @ v))
    assert difference(reweigh(v, x, 2.0, [3], 0.1, 0.7), expected) < 1e-14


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


@pytest.mark.parametrize("firmness", [0.0, 0.3])
def test_shrinking_edges_is_a_firm_threshold_in_the_haar_frame(rng, firmness):
    x = rng.random(16)
    mean, detail = (x + np.roll(x, -1)) / 2, (x - np.roll(x, -1)) / 2
    energy = (detail / 0.2) ** 2
    detail *= 1 - 1 / np.sqrt(1 + energy + (firmness * energy) ** 2)
    shrunk = shrink_edges(x, [0.2], firmness=[firmness])
    assert difference(shrunk, (mean + detail + np.roll(mean - detail, 1)) / 2) < 1e-14


@pytest.mark.parametrize("shape", [(5, 7), (400, 701)])
def test_a_fused_formula(xp, rng, shape):
    def formula(m, x, row, number):
        return m.maximum(x * row - number, 0.0), m.where(x > 0.5, m.sqrt(x), abs(1 - x) / 2)

    x, row = rng.random(shape, np.float32), rng.random(shape[1], np.float32)
    for found, expected in zip(
        fused(formula)(xp(x), xp(row), 0.25), formula(np, x, row, 0.25), strict=True
    ):
        assert xp.host(found).dtype == np.float32
        assert difference(xp.host(found), expected) < 1e-6
