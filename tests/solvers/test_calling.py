"""The solvers as people call them, and on systems of any rank, scale and precision."""

import inspect

import numpy as np
import pylops
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import flexkrylov as fk

from helpers import SOLVERS, difference, observed, system

each_solver = pytest.mark.parametrize("solver", SOLVERS)


@each_solver
@settings(max_examples=60)
@given(
    shape=st.tuples(st.integers(1, 30), st.integers(1, 30)),
    rank=st.integers(1, 30),
    powers=st.tuples(st.integers(-14, 14), st.integers(-14, 14)),
    dtypes=st.sampled_from(["ff", "dd", "fd", "FF", "DD"]),
    seed=st.integers(0, 99),
)
def test_it_finds_the_shortest_solution(solver, shape, rank, powers, dtypes, seed):
    rng, rank = np.random.default_rng(seed), min(rank, *shape)
    unit = 1j if dtypes.isupper() else 0
    U, V, b = (
        rng.standard_normal(size) + unit * rng.standard_normal(size)
        for size in ((shape[0], rank), (shape[1], rank), shape[0])
    )
    A = np.linalg.qr(U)[0] * rng.uniform(0.3, 1, rank) @ np.linalg.qr(V)[0].conj().T
    A, b = A * 10.0 ** powers[0], b * 10.0 ** powers[1]
    x = solver(A.astype(dtypes[0]), b.astype(dtypes[1])).x
    expected = np.linalg.lstsq(A, b, rcond=1e-3)[0]
    assert difference(x, expected) < (1e-8 if dtypes.lower() == "dd" else 2e-3)


@each_solver
def test_masked_data_is_left_out(solver):
    (A, b), hidden = system(), np.arange(40) % 7 == 0
    x = solver(A, np.ma.array(np.where(hidden, 1e9, b), mask=hidden)).x
    assert difference(x, np.linalg.lstsq(A[~hidden], b[~hidden])[0]) < 1e-9


def test_an_image_gives_a_scene(xp):
    psf = fk.psfs.disk(2)
    A, image = fk.operators.Blur(psf, (20, 24)), observed((20, 24), psf)[1]
    history = fk.diagnostics.History(np.ones(A.scene_shape))
    x = xp.host(fk.faflsqr(A, xp(image), max_iterations=5, callback=history).x)
    assert x.shape == A.scene_shape
    assert difference(x, fk.faflsqr(A, image.ravel(), max_iterations=5).x) < 1e-12
    assert history.errors[-1] == pytest.approx(difference(x, np.ones(A.scene_shape)))


def test_pylops_shapes(rng):
    A, x = pylops.Transpose((3, 5), (1, 0)), rng.random((3, 5))
    np.testing.assert_allclose(fk.faflsqr(A, x.T).x, x)


def test_a_pair_of_functions(rng):
    left, x = rng.standard_normal((9, 4)), rng.random((4, 3))
    A = fk.operators.from_functions(lambda x: left @ x, lambda y: left.T @ y, (9, 3), (4, 3))
    np.testing.assert_allclose(fk.faflsqr(A, left @ x).x, x)


@each_solver
@pytest.mark.parametrize("mistake", ["not flipped", "scaled"])
def test_a_wrong_adjoint_is_named(solver, mistake, rng):
    kernel = np.array([0.1, 0.2, 0.7])
    back = kernel if mistake == "not flipped" else 2 * kernel[::-1]
    pair = (lambda x, k=k: np.convolve(x, k, "same") for k in (kernel, back))
    with pytest.warns(UserWarning, match="not the adjoint"):
        solver(fk.operators.from_functions(*pair, 200, 200), rng.random(200))


def test_the_signature_has_the_keywords():
    assert inspect.signature(fk.faflsqr).parameters["max_iterations"].default == 100
    assert "regularization" not in inspect.signature(fk.fcgls).parameters


@pytest.mark.parametrize("dtype", [float, complex])
def test_threaded_sparse_products(dtype, rng):
    A = scipy.sparse.random(3000, 500, 0.2, "csr", dtype, rng)
    b = rng.standard_normal(3000)
    x, expected = (fk.faflsqr(M, b, max_iterations=6).x for M in (A, A.toarray()))
    assert difference(x, expected) < 1e-9


def test_total_variation_beats_wavelets_with_few_angles():
    problem = fk.problems.tomography(64, angles=np.arange(0, 180, 6))
    b, errors = fk.problems.add_noise(problem.b, 0.01)[0], []
    for kind in (fk.preconditioners.TotalVariation, fk.preconditioners.Wavelet):
        history = fk.diagnostics.History(problem.x)
        fk.faflsqr(
            problem.A, b, preconditioner=kind(problem.shape), max_iterations=60, callback=history
        )
        errors.append(min(history.errors))
    assert errors[0] < 0.85 * errors[1]


@pytest.mark.parametrize("shape", [(30,), (6, 7), (3, 4, 5)])
def test_total_variation_is_positive_definite_on_every_library(xp, shape, rng):
    size, M = int(np.prod(shape)), fk.preconditioners.TotalVariation(shape, steps=16)
    x, v = rng.random((2, size))
    matrix = np.array([M(x, 2)(column) for column in np.eye(size)])
    assert difference(matrix, matrix.T) < 1e-9
    assert np.linalg.eigvalsh(matrix).min() > 0
    assert difference(xp.host(M(xp(x), 2)(xp(v))), matrix @ v) < 1e-9
