"""The stored sets in 16 bits."""

import numpy as np
import pytest

import flexkrylov as fk
from flexkrylov.backend.basis import Storage

SOLVERS = [fk.faflsqr, fk.flsqr, fk.fcgls, fk.faflsmr]


@pytest.mark.parametrize("window", [None, 3])
@pytest.mark.parametrize("dtype", [np.complex64, np.float64, np.float32])
def test_gram_schmidt_against_qr(xp, rng, dtype, window):
    W = rng.standard_normal((11, 301)) + 1
    W = (W + 1j * W[::-1, ::-1] if dtype is np.complex64 else W).astype(dtype)
    basis = Storage(window, half=True).basis(xp(W[0]))
    for w in W:
        rest = basis.orthogonalize(xp(w))
        rebuilt = basis.expand(rest.coefficients, 1.0, rest.vector)
        np.testing.assert_allclose(xp.host(rebuilt), w, atol=1e-3)
        basis.append(rest.vector, 1 / rest.norm)
    Q = xp.host(basis.stacked())
    np.testing.assert_allclose(Q.conj().T @ Q, np.eye(window or 11), atol=2e-4)
    if window is None:
        np.testing.assert_allclose(abs(np.linalg.qr(W.T)[0].conj().T @ Q), np.eye(11), atol=5e-4)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("consistent", [False, True])
def test_the_stop_claims_only_what_is_true(solver, consistent, rng):
    A = rng.standard_normal((90, 30)) * np.geomspace(1, 0.1, 30)
    b = A @ rng.standard_normal(30) + (not consistent) * rng.standard_normal(90)
    result = solver(A, b, storage="half", max_iterations=400)
    accuracy = {fk.StopReason.CONVERGED: 1e-8, fk.StopReason.ROUNDED: 3e-3}[result.stop_reason]
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A, b)[0], atol=accuracy)
    assert result.residual_norms[-1] == pytest.approx(np.linalg.norm(b - A @ result.x), abs=1e-3)
    assert 1e-7 < result.orthogonality_loss < 1e-2


@pytest.mark.parametrize(
    ("solver", "keywords"),
    [
        *((s, {}) for s in SOLVERS),
        (fk.flsqr, {"regularization": "discrepancy", "max_iterations": 12}),
        (fk.faflsqr, {"regularization": 1e-3, "max_iterations": 12}),
    ],
)
def test_the_error_is_that_of_full_storage(solver, keywords):
    p = fk.problems.heat(200)
    b, noise_norm = fk.problems.add_noise(p.b, 0.01)
    keywords = keywords | {
        "preconditioner": fk.preconditioners.Sparse(),
        "noise_norm": noise_norm,
    }
    full, half = (solver(p.A, b, storage=storage, **keywords) for storage in ("full", "half"))
    errors = [p.error(result.x) for result in (full, half)]
    assert errors[1] < 1.02 * errors[0]
    assert full.orthogonality_loss is None
