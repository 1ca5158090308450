"""The theory, checked with a preconditioner that changes at every step."""

import numpy as np
import pytest
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st

import flexkrylov as fk

from helpers import SOLVERS, diagonal, difference, iterates, system

K = 10


def decomposed(xp, process, A, b, preconditioner, **keywords):
    d = process(xp(A), xp(b), K, preconditioner=preconditioner, **keywords)
    return xp.host(d.U), xp.host(d.V), xp.host(d.Z), d.N, d.L


@pytest.mark.parametrize("orthogonalization", ["block", "mgs"])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("process", [fk.fafgk, fk.fgk])
def test_the_processes(xp, process, dtype, orthogonalization):
    A, b = system(dtype=dtype)
    U, V, Z, N, L = decomposed(
        xp, process, A, b, xp.changing(25), orthogonalization=orthogonalization
    )
    assert difference(A @ Z, U @ N) < 1e-13
    assert difference(A.conj().T @ U[:, :K], V @ L.conj().T) < 1e-13
    assert difference(U.conj().T @ U, np.eye(K + 1)) < 1e-13
    assert difference(Z, V * np.array([diagonal(25, k + 1) for k in range(K)]).T) < 1e-13
    assert abs(np.triu(N, 1)).max() > 0.01
    if process is fk.fafgk:
        assert difference(np.tril(V.conj().T @ Z), np.eye(K)) < 1e-12
        assert not np.tril(L, -2).any()
    else:
        assert difference(V.conj().T @ V, np.eye(K)) < 1e-13


def test_a_fixed_preconditioner_makes_n_bidiagonal(xp):
    A, b = system()
    N = decomposed(xp, fk.fafgk, A, b, fk.preconditioners.Fixed(diagonal(25, 1)))[3]
    assert abs(np.triu(N, 1)).max() < 1e-12


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("solver", "process"), [(fk.faflsqr, fk.fafgk), (fk.flsqr, fk.fgk)])
def test_x_minimises_the_residual_over_the_span_of_z(xp, solver, process, dtype):
    (A, b), sparse = system(dtype=dtype), fk.preconditioners.Sparse()
    Z = decomposed(xp, process, A, b, sparse)[2]
    X, result = iterates(xp, solver, xp(A), xp(b), preconditioner=sparse, max_iterations=K)
    for k, x in enumerate(X, 1):
        assert difference(x, Z[:, :k] @ np.linalg.lstsq(A @ Z[:, :k], b)[0]) < 1e-10
    assert difference(result.residual_norms, np.linalg.norm(b - X @ A.T, axis=1)) < 1e-12


@pytest.mark.parametrize("modified", [False, True])
@pytest.mark.parametrize("dtype", [float, complex])
def test_faflsqr_equals_fcgls_and_not_flsqr(xp, dtype, modified):
    A, b = map(xp, system(dtype=dtype))
    keywords = {"preconditioner": fk.preconditioners.Sparse(), "max_iterations": K}
    X = iterates(xp, fk.faflsqr, A, b, **keywords)[0]
    assert difference(iterates(xp, fk.fcgls, A, b, modified=modified, **keywords)[0], X) < 1e-10
    assert difference(iterates(xp, fk.flsqr, A, b, **keywords)[0], X) > 1e-3


@pytest.mark.parametrize("window", [None, 1])
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_with_no_preconditioner_they_equal_scipy(xp, solver, dtype, window):
    A, b = system(dtype=dtype)
    wide = np.promote_types(dtype, float)
    if solver is fk.faflsmr:
        expected = scipy.sparse.linalg.lsmr(A.astype(wide), b.astype(wide), 0, 0, 0, 0, 8)[0]
    else:
        expected = scipy.sparse.linalg.lsqr(A.astype(wide), b.astype(wide), 0, 0, 0, 0, 8)[0]
    x = xp.host(solver(xp(A), xp(b), max_iterations=8, window=window, rtol=0).x)
    assert x.dtype == dtype
    assert difference(x, expected) < 1000 * np.finfo(dtype).eps


@pytest.mark.parametrize("window", [None, 2])
def test_the_gradient_of_faflsmr_never_rises(xp, window):
    problem = fk.problems.heat(100)
    A, b, sparse = problem.A, fk.problems.add_noise(problem.b, 1e-3)[0], fk.preconditioners.Sparse()
    keywords = {"preconditioner": sparse, "max_iterations": 25, "window": window}
    smooth, rough = (
        np.linalg.norm((b - iterates(xp, solver, xp(A), xp(b), **keywords)[0] @ A.T) @ A, axis=1)
        for solver in (fk.faflsmr, fk.faflsqr)
    )
    assert (np.diff(smooth) <= 1e-9 * smooth[1:]).all()
    assert (np.diff(rough) > 0).any()


@given(
    solver=st.sampled_from(SOLVERS),
    shape=st.sampled_from([(30, 12), (12, 30), (1, 5), (6, 1)]),
    dtype=st.sampled_from(["float32", "float64", "complex128"]),
    window=st.sampled_from([None, 1, 3]),
    restart=st.sampled_from([None, 4]),
)
def test_the_reported_residual_is_the_true_one(xp, solver, shape, dtype, window, restart):
    A, b = system(*shape, dtype)
    keywords = {"preconditioner": xp.changing(shape[1]), "window": window, "restart": restart}
    X, result = iterates(xp, solver, xp(A), xp(b), max_iterations=9, **keywords)
    error = abs(result.residual_norms - np.linalg.norm(b - X @ A.T, axis=1)).max()
    assert error < 1000 * np.finfo(dtype).eps * np.linalg.norm(b)


def test_u_stays_orthogonal_in_single_precision(xp):
    problem = fk.problems.heat(500)
    b = xp(fk.problems.add_noise(problem.b, 1e-4)[0], "float32")
    d = fk.fafgk(problem.A, b, 100, preconditioner=fk.preconditioners.Sparse())
    U = xp.host(d.U).astype(float)
    assert U.shape == (500, 101)
    assert np.linalg.norm(np.eye(101) - U.T @ U, 2) <= 1e-5
