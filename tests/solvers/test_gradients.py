"""Derivatives through a solve, against those of a direct one; with `--library torch` or `jax`."""

import numpy as np
import pytest

import flexkrylov as fk

from helpers import difference, system


@pytest.fixture(autouse=True)
def _differentiable(request):
    if request.config.getoption("library") not in ("torch", "jax"):
        pytest.skip("only PyTorch and JAX have gradients")


def gradients(xp, solve, *arguments):
    def loss(*arguments):
        return (abs(solve(*arguments) - 0.3) ** 3).sum()

    arguments = [xp(x) for x in arguments]
    if xp.name == "jax":
        import jax

        return jax.grad(loss, range(len(arguments)))(*arguments)
    return xp.module.autograd.grad(loss(*(x.requires_grad_() for x in arguments)), arguments)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("case", ["plain", "wide", "fixed", "penalty", "damped"])
def test_gradients_by_b_lambda_and_a_matrix(xp, case, dtype):
    (A, b), library = system(*((4, 6) if case == "wide" else (9, 6)), dtype=dtype), xp.module
    L, P = np.diff(np.eye(6), axis=0), np.linspace(1, 2, 6)
    keywords = {
        "fixed": {"preconditioner": fk.preconditioners.Fixed(P)},
        "penalty": {"penalty": xp(L)},
    }
    M = xp({"fixed": np.diag(1 / P), "penalty": L.T @ L}.get(case, np.eye(6)), dtype)

    def ours(A, b, lam=None):
        return fk.faflsqr(A, b, regularization=lam, **keywords.get(case, {})).x

    def direct(A, b, lam=None):
        if lam is None:
            return library.linalg.pinv(A) @ b
        return library.linalg.solve(A.conj().T @ A + lam**2 * M, A.conj().T @ b)

    arguments = (A, b) if case in ("plain", "wide") else (A, b, 0.7)
    for found, expected in zip(
        *(gradients(xp, f, *arguments) for f in (ours, direct)), strict=True
    ):
        assert difference(np.asarray(found + 0), np.asarray(expected + 0)) < 1e-6


@pytest.mark.parametrize(
    "keywords", [{"max_iterations": 2}, {"preconditioner": fk.preconditioners.Sparse()}]
)
def test_a_solve_that_passes_none_on_says_so(xp, keywords):
    A, b = system(9, 6)
    with pytest.warns(UserWarning, match="passes no gradient"):
        gradients(xp, lambda b: fk.faflsqr(xp(A), b, **keywords).x + b[0], b)


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_adjoint_comes_from_the_library(xp, dtype):
    M, b = system(9, 6, dtype)
    A = fk.operators.from_functions(lambda x: xp(M) @ x, None, 9, 6)
    assert difference(xp.host(fk.faflsqr(A, xp(b)).x), np.linalg.lstsq(M, b)[0]) < 1e-9


def test_the_librarys_sparse_matrices(xp):
    A, b = system(9, 6)
    if xp.name == "jax":
        from jax.experimental import sparse

        matrices = [kind.fromdense(xp(A)) for kind in (sparse.BCOO, sparse.BCSR)]
    else:
        matrices = [xp(A).to_sparse()]
    for matrix in matrices:
        assert difference(xp.host(fk.faflsqr(matrix, xp(b)).x), np.linalg.lstsq(A, b)[0]) < 1e-9
