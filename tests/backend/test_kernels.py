"""Each compiled or CUDA kernel against its array API twin, on odd sizes."""

import numpy as np
import pytest

from flexkrylov.backend import vectors
from flexkrylov.backend.basis import Storage
from flexkrylov.backend.edges import soften
from flexkrylov.backend.frame_levels import Weighting, levels_for
from flexkrylov.backend.frames import weigh
from flexkrylov.backend.fusion import fused
from flexkrylov.backend.plain import edges as plain_edges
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
@pytest.mark.parametrize("shrink", [False, True])
def test_frame_kernels(xp, rng, shape, taps, dtype, shrink):
    v, guide, variance = rng.uniform(0.5, 2, (3, *shape)).astype(dtype)
    levels = levels_for(shape, taps)
    parameters = tuple(rng.uniform(0.1, 0.5, level.bands) for level in levels)
    weighting = Weighting(levels, parameters, (1.0 * shrink, 0.5), shrink, 0.1, 0.7)
    expected = plain_frames.weigh(weighting, [v, guide], 0.8, variance if shrink else None)
    found = weigh(weighting, [xp(v), xp(guide)], 0.8, xp(variance) if shrink else None)
    assert xp.host(found).dtype == dtype
    assert difference(xp.host(found), expected) < TOLERANCE[dtype]


@pytest.mark.parametrize("taps", [(2, 2, 2), (3, 2), (4,)])
def test_the_frame_is_tight(rng, taps):
    x, levels = rng.random((9, 14)), levels_for((9, 14), taps)
    ones = Weighting(levels, tuple(np.ones(level.bands) for level in levels), (0, 1), False, 1.0)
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


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("shape", [(37,), (3, 2), (1, 23), (67, 301), (5, 11, 13), (6, 1, 9)])
@pytest.mark.parametrize("guided", [False, True])
def test_edge_kernels(xp, rng, shape, dtype, guided):
    x, *others = rng.uniform(0.5, 2, (3, *shape)).astype(dtype)
    expected = plain_edges.soften(
        x, (0.3, 0.2, 0.1), *((others[0], 0.4, others[1]) if guided else (None, 0, None))
    )
    found = soften(xp(x), (0.3, 0.2, 0.1), *((xp(others[0]), 0.4, xp(others[1])) if guided else ()))
    assert difference(xp.host(found), expected) < TOLERANCE[dtype]
    assert difference(expected, x) > 0.05


def test_softening_is_a_soft_threshold_in_the_haar_frame(rng):
    x = rng.random(16)
    mean, detail = (x + np.roll(x, -1)) / 2, (x - np.roll(x, -1)) / 2
    detail *= 1 - 0.2 / np.hypot(0.2, detail)
    assert difference(soften(x, [0.2]), (mean + detail + np.roll(mean - detail, 1)) / 2) < 1e-14


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("shape", [(3, 2), (67, 301)])
@pytest.mark.parametrize("count", [1, 2])
def test_texture_kernels(xp, rng, shape, dtype, count):
    *sources, variance = rng.uniform(0.5, 2, (count + 1, *shape)).astype(dtype)
    weighting = Weighting(
        levels_for(shape, (4,)), (rng.uniform(0.1, 0.2, 16),), (1.0, 0.5)[:count], True
    )
    expected = plain_frames.weigh(weighting, sources, 0.8, variance if count > 1 else None)
    found = weigh(weighting, [xp(x) for x in sources], 0.8, xp(variance) if count > 1 else None)
    assert difference(xp.host(found), expected) < TOLERANCE[dtype]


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
