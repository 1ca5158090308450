import numpy as np
import pytest
import scipy.optimize

import flexkrylov as fk

from helpers import difference, iterates, system

SOLVERS = [fk.faflsqr, fk.flsqr, fk.fcgls]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("keywords", [{}, {"window": 2}, {"restart": 5}, {"x0": -np.ones(25)}])
def test_it_reaches_the_constrained_minimum(xp, solver, keywords):
    A, b = system()
    X, result = iterates(xp, solver, xp(A), xp(b), nonnegative=True, max_iterations=120, **keywords)
    assert X.min() >= 0
    assert difference(result.residual_norms, np.linalg.norm(b - X @ A.T, axis=1)) < 1e-9
    assert difference(X[-1], scipy.optimize.nnls(A, b)[0]) < 1e-2


@pytest.mark.parametrize("solver", SOLVERS)
def test_it_stops_by_itself(solver):
    A, b = system()
    result = solver(A, b, nonnegative=True, max_iterations=2000)
    assert result.iterations < 2000
    assert difference(result.x, scipy.optimize.nnls(A, b)[0]) < 1e-5


@pytest.mark.parametrize("solver", SOLVERS)
def test_data_that_only_a_negative_x_explains(xp, solver):
    x = xp.host(solver(xp(np.eye(4)), xp(-np.ones(4)), nonnegative=True).x)
    assert 0 <= x.min() <= x.max() < 1e-8


@pytest.mark.parametrize(
    "keywords",
    [
        {"regularization": "discrepancy"},
        {"regularization": 1e-3, "window": 3},
        {"preconditioner": fk.preconditioners.Wavelet(100)},
        {"preconditioner": fk.preconditioners.Sparse()},
    ],
)
def test_it_combines_with_the_rest(xp, keywords):
    problem = fk.problems.heat(100)
    b, delta = fk.problems.add_noise(problem.b, 1e-2)
    keywords = keywords | {"nonnegative": True, "noise_norm": delta, "max_iterations": 40}
    X = iterates(xp, fk.faflsqr, problem.A, xp(b), **keywords)[0]
    assert X.min() >= 0
    assert problem.error(X[-1]) < 0.2


def test_it_beats_ir_tools_on_its_star_field(data):
    stored = np.load(data / "reference/bench_gauss_dotk256.npz")
    history = fk.diagnostics.History(np.load(data / "reference/blur_gauss_dotk256.npz")["x"])
    A, b = fk.problems.gaussian_blur(256).A, stored["b"].ravel()
    fk.faflsqr(A, b, nonnegative=True, max_iterations=200, callback=history)
    assert min(history.errors) < stored["nnfcgls_best_err"] < 0.165


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "bounds", [(-0.1, 0.15), (None, 0.05), (np.linspace(-0.3, 0.1, 25), 0.1)], ids=range(3)
)
def test_bounds_hold_at_every_step_and_reach_scipys_minimum(xp, solver, bounds):
    (A, b), low = system(), -np.inf if bounds[0] is None else bounds[0]
    X, result = iterates(xp, solver, xp(A), xp(b), bounds=bounds, max_iterations=80)
    assert ((low <= X) & (bounds[1] >= X)).all()
    best = scipy.optimize.lsq_linear(A, b, (low - 1e-12, bounds[1])).fun
    assert result.residual_norms[-1] < 1.02 * np.linalg.norm(best)


@pytest.mark.parametrize("bounds", [(1, 0), (np.nan, 1), (np.zeros(3), 1), 5, (0, 1, 2)], ids=str)
def test_bad_bounds_are_named(bounds):
    with pytest.raises((ValueError, TypeError), match="bound"):
        fk.faflsqr(*system(), bounds=bounds)
