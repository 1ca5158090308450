"""The result is what the keywords state, whatever the operator and the user's functions do."""

import dask.array as da
import numpy as np
import pytest
import scipy.fft
import scipy.optimize
from scipy.sparse.linalg import LinearOperator

import flexkrylov as fk

from helpers import SOLVERS, difference, system

L = np.diff(np.eye(60), axis=0)
SAMPLES = np.eye(60)[[3, 11, 17, 30, 34, 48, 55]]
VALUES = SAMPLES @ np.sin(np.linspace(0, 9, 60))


@pytest.mark.parametrize("solver", [fk.faflsqr, fk.flsqr])
@pytest.mark.parametrize("rule", [0.3, "discrepancy", "gcv"])
def test_a_penalty_is_minimised_outside_the_range_of_the_adjoint(xp, rng, solver, rule):
    x0, keywords = rng.random(60), {"noise_norm": 0.1, "max_iterations": 400}
    result = solver(
        xp(SAMPLES), xp(VALUES), regularization=rule, penalty=xp(L), x0=xp(x0), **keywords
    )
    lam, x = result.regularizations[-1], xp.host(result.x)
    if lam or rule != "gcv":
        exact = np.linalg.lstsq(np.vstack([SAMPLES, lam * L]), np.r_[VALUES, lam * L @ x0])[0]
        assert difference(x, exact) < 2e-3
    assert result.residual_norms[-1] == pytest.approx(
        np.linalg.norm(VALUES - SAMPLES @ x), abs=1e-7
    )


def test_a_fixed_lambda_holds_within_bounds(xp, rng):
    (A, b), x0 = system(), rng.uniform(0, 0.1, 25)
    exact = scipy.optimize.lsq_linear(
        np.vstack([A, 4 * np.eye(25)]), np.r_[b, 4 * x0], (0, 0.1), tol=1e-14
    )
    x = fk.faflsqr(xp(A), xp(b), regularization=4, bounds=(0, 0.1), x0=xp(x0)).x
    assert difference(xp.host(x), exact.x) < 1e-4


def test_sparse_finds_the_sparse_one_of_the_exact_fits(xp, rng):
    A = scipy.fft.dct(np.eye(120), norm="ortho", axis=0)[rng.choice(120, 50, replace=False)]
    x = rng.permutation(np.pad(rng.uniform(1, 2, 5), (0, 115)))
    result = fk.faflsqr(xp(A), xp(A @ x), preconditioner=fk.preconditioners.Sparse())
    assert difference(xp.host(result.x), x) < 0.02
    assert len(result.residual_norms) == result.iterations <= 100


@pytest.mark.parametrize("window", [None, 1, 3])
@pytest.mark.parametrize("solver", SOLVERS)
def test_steps_past_the_solution_stay_there(solver, window):
    for seed in range(4):
        A, b = system(300, 20, seed=seed)
        x = solver(A, b, rtol=0, max_iterations=600, window=window).x
        assert difference(x, np.linalg.lstsq(A, b)[0]) < 1e-9


@pytest.mark.parametrize("solver", SOLVERS)
def test_small_columns_are_solved_for_too(solver):
    A, b = system(200, 20)
    scaled, b = np.float32(A * np.geomspace(1, 1e6, 20)), np.float32(A.sum(axis=1) + 0.05 * b)
    least = np.linalg.norm(b - A @ np.linalg.lstsq(A, b)[0])
    assert np.linalg.norm(b - scaled @ solver(scaled, b).x) < 1.01 * least


def spoiling(function):
    def spoil(x, *others):
        result = function(x, *others)
        x[...] = np.nan
        return result

    return spoil


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_users_functions_may_overwrite_their_arguments(solver):
    M, b = system()
    A = LinearOperator(M.shape, spoiling(M.dot), spoiling(M.T.dot), dtype=float)
    preconditioner = spoiling(lambda x, k: spoiling(lambda v: np.linspace(1, 2, 25) * v))
    assert (
        difference(solver(A, b, preconditioner=preconditioner).x, np.linalg.lstsq(M, b)[0]) < 1e-9
    )


def test_a_rule_may_overwrite_its_matrix():
    def rule(problem):
        problem.matrix[...] = 0
        return 2.0

    A, b = system()
    found, expected = (fk.faflsqr(A, b, regularization=r, max_iterations=6).x for r in (rule, 2.0))
    assert difference(found, expected) < 1e-12


@pytest.mark.parametrize("solver", [*SOLVERS, fk.minimize])
def test_real_unknowns_with_complex_data(xp, rng, solver):
    M, x, library = xp(system(20, 25, complex)[0]), rng.standard_normal(25), xp.module
    A = fk.operators.from_functions(
        lambda v: M @ (v + xp(np.zeros(25, complex))),
        lambda u: library.real(library.conj(M).T @ u),
        20,
        25,
    )
    keywords = {"regularization": 0} if solver is fk.minimize else {}
    found = xp.host(solver(A, M @ xp(x, complex), **keywords).x)
    assert found.dtype == float
    assert difference(found, x) < 1e-8


def test_a_complex_operator_that_states_a_real_dtype():
    M, b = system(dtype=complex)
    A = LinearOperator(M.shape, M.dot, M.conj().T.dot, dtype=float)
    assert difference(fk.faflsqr(A, b).x, np.linalg.lstsq(M, b)[0]) < 1e-9


def test_right_hand_sides_as_columns(xp, rng):
    A, B = system()[0], rng.standard_normal((40, 3))
    result, exact = fk.faflsqr(xp(A), xp(B)), np.linalg.lstsq(A, B)[0]
    np.testing.assert_allclose(xp.host(result.x), exact, atol=1e-9)
    assert result.residual_norms[-1] == pytest.approx(np.linalg.norm(B - A @ exact))


def test_a_dask_array_is_not_gathered_in_silence():
    A, b = system()
    with pytest.warns(UserWarning, match="comm="):
        assert difference(fk.faflsqr(A, da.from_array(b, 10)).x, fk.faflsqr(A, b).x) == 0


@pytest.mark.parametrize("kind", [fk.preconditioners.Wavelet, fk.preconditioners.TotalVariation])
def test_big_endian_arrays(rng, kind):
    x, v = rng.random((2, 130 * 130))
    M = kind((130, 130))
    assert difference(M(x.astype(">f8"), 2)(v.astype(">f8")), M(x, 2)(v)) < 1e-12


def test_the_truth_may_be_the_image_of_a_larger_scene(rng):
    A, truth = fk.operators.Blur(np.ones((3, 3)) / 9, (12, 12)), rng.random((12, 12))
    with pytest.raises(fk.InputError, match="blur=A"):
        fk.faflsqr(A, truth, callback=fk.diagnostics.History(truth))
    x = fk.faflsqr(A, truth, callback=(history := fk.diagnostics.History(truth, blur=A))).x
    assert history.errors[-1] == pytest.approx(difference(A.crop(x), truth))
