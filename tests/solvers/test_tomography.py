"""The paper's underdetermined tomography problem, at its full size."""

import pytest

import flexkrylov as fk

SPARSE = fk.preconditioners.Sparse()
LOWEST = 0.1191


@pytest.fixture(scope="module")
def solve():
    problem = fk.problems.tomography(256)
    b, delta = fk.problems.add_noise(problem.b, 1e-2)

    def solve(solver=fk.faflsqr, **keywords):
        history = fk.diagnostics.History(problem.x)
        keywords |= {"noise_norm": delta} if "regularization" in keywords else {}
        return solver(problem.A, b, callback=history, **keywords), history.errors

    return solve


@pytest.mark.parametrize(("solver", "paper"), [(fk.faflsqr, LOWEST), (fk.flsqr, 0.1204)])
def test_the_lowest_error_is_the_papers(solve, solver, paper):
    errors = solve(solver, preconditioner=SPARSE, max_iterations=45)[1]
    assert min(errors) == pytest.approx(paper, rel=0.03)


@pytest.mark.slow
def test_the_hybrid_form_does_not_diverge(solve):
    errors = solve(preconditioner=SPARSE, regularization="discrepancy", rtol=0)[1]
    assert errors[99] < 1.15 * LOWEST


@pytest.mark.slow
def test_the_rule_for_unknown_noise_stops_near_the_lowest_error(solve):
    result, errors = solve(preconditioner=SPARSE, regularization="ncp")
    assert result.stop_reason is fk.StopReason.SETTLED
    assert errors[-1] < 1.5 * LOWEST


def test_the_wavelet_prior_beats_the_papers(solve):
    wavelet = fk.preconditioners.Wavelet((256, 256))
    assert min(solve(preconditioner=wavelet, max_iterations=60)[1]) <= 0.08
