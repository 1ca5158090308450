"""What each keyword does, and what a step costs."""

import dataclasses
import tracemalloc

import numpy as np
import pytest

import flexkrylov as fk
from flexkrylov import StopReason

from helpers import SOLVERS, difference, iterates, system

each_solver = pytest.mark.parametrize("solver", SOLVERS)


class Diagonal:
    def __init__(self, n):
        self.shape, self.entries, self.calls = (n, n), np.geomspace(1, 1e-4, n), [0, 0]

    def matvec(self, x):
        self.calls[0] += 1
        return self.entries * x

    def rmatvec(self, y):
        self.calls[1] += 1
        return self.entries * y


def peak_vectors(solver, n=65_536, **keywords):
    A, b = Diagonal(n), np.ones(n)
    solver(A, b, max_iterations=5, window=keywords.get("window"))  # Loads the compiled kernels.
    tracemalloc.start()
    try:
        result = solver(A, b, **keywords)
        return tracemalloc.get_traced_memory()[1] / b.nbytes, result
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("solver", "sets"), [*zip(SOLVERS, (2, 3, 2, 2), strict=True)])
def test_the_stored_sets_of_vectors(solver, sets):
    few, many = (peak_vectors(solver, max_iterations=k)[0] for k in (20, 60))
    assert (many - few) / 40 == pytest.approx(sets, abs=0.1)
    assert few < 21 * sets + 6 + 4 * (solver is fk.faflsmr)  # It keeps two more x, r and Aᴴ r.
    few, many = (peak_vectors(solver, max_iterations=k, storage="half")[0] for k in (20, 60))
    assert (many - few) / 40 == pytest.approx(sets / 4, abs=0.1)  # 16 bits for 64.


@each_solver
@pytest.mark.parametrize("bound", [{"window": 3}, {"restart": 5}])
def test_bounded_memory(solver, bound):
    few, many = (peak_vectors(solver, max_iterations=k, **bound)[0] for k in (20, 60))
    assert many < few + 1.5


def test_a_huge_cap_reserves_nothing():
    def stop(iterate):
        return iterate.iteration == 20

    vectors, result = peak_vectors(fk.faflsqr, max_iterations=10**6, callback=stop)
    assert (result.iterations, result.stop_reason) == (20, StopReason.CALLBACK)
    assert vectors < 2 * 20 + 12


@each_solver
def test_one_product_each_way_in_a_step(solver):
    A = Diagonal(200)
    solver(A, np.ones(200), preconditioner=fk.preconditioners.Sparse(), max_iterations=15)
    assert A.calls == [15, 15 + (solver is fk.faflsmr)]


@each_solver
def test_x0_shifts_the_problem(xp, rng, solver):
    (A, b), x0 = system(), rng.random(25)
    keywords = {"preconditioner": xp.changing(25), "max_iterations": 6}
    shifted = xp.host(solver(xp(A), xp(b - A @ x0), **keywords).x)
    assert difference(xp.host(solver(xp(A), xp(b), x0=xp(x0), **keywords).x), x0 + shifted) < 1e-12


@each_solver
def test_restart_starts_again_from_x(xp, solver):
    A, b = map(xp, system())
    first = solver(A, b, max_iterations=3).x
    expected = xp.host(solver(A, b, x0=first, max_iterations=2).x)
    assert difference(xp.host(solver(A, b, restart=3, max_iterations=5).x), expected) < 1e-12


@each_solver
def test_the_discrepancy_principle_stops_at_the_first_chance(xp, solver):
    problem = fk.problems.heat(100).to(xp([0.0]))
    b, delta = fk.problems.add_noise(problem.b, 1e-2)
    result = solver(problem.A, b, noise_norm=delta, preconditioner=fk.preconditioners.Sparse())
    assert result.stop_reason is StopReason.DISCREPANCY
    assert result.residual_norms[-1] <= 1.01 * delta < result.residual_norms[-2]


@each_solver
def test_rtol(xp, solver):
    A, b = system(200, 60)
    rough, fine = (solver(xp(A), xp(b), rtol=rtol) for rtol in (1e-3, None))
    assert rough.stop_reason is fine.stop_reason is StopReason.CONVERGED
    assert rough.iterations < fine.iterations < 60
    assert difference(xp.host(fine.x), np.linalg.lstsq(A, b)[0]) < 1e-9


@each_solver
def test_the_preconditioner_sees_the_last_iterate(xp, solver):
    seen = []

    def preconditioner(x, k):
        seen.append((k, xp.host(x).copy()))
        return lambda v: v * (1 + x * x)

    X = iterates(xp, solver, *map(xp, system()), preconditioner=preconditioner, max_iterations=4)[0]
    assert [k for k, _ in seen] == [1, 2, 3, 4]
    assert np.array_equal([x for _, x in seen], [np.zeros(25), *X[:-1]])


@each_solver
def test_a_callback_cannot_disturb_the_solve(solver):
    A, b = system()
    result = solver(A, b, max_iterations=5, callback=lambda it: it.x.fill(0))
    assert np.array_equal(result.x, solver(A, b, max_iterations=5).x)
    assert len(result.residual_norms) == len(result.regularizations) == result.iterations == 5
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.x = None


@pytest.mark.parametrize(
    ("solver", "keywords", "message"),
    [
        (fk.fcgls, {"regularization": 0.1}, "fcgls cannot honour regularization"),
        (fk.faflsmr, {"regularization": "gcv"}, "faflsmr cannot honour regularization"),
        (fk.faflsmr, {"nonnegative": True}, "faflsmr cannot honour nonnegative"),
        (fk.faflsqr, {"regularization": "gcv", "window": 3}, "rule.*window.*restart"),
        (fk.faflsqr, {"regularization": "upre"}, "needs noise_norm"),
        (fk.faflsqr, {"regularization": "best"}, "regularization is 'best'; choose from"),
        (fk.faflsqr, {"regularization": -1}, "regularization is -1"),
        (fk.faflsqr, {"penalty": np.eye(25)}, "penalty has no effect"),
        (fk.faflsqr, {"window": 0}, "window is 0"),
        (fk.faflsqr, {"max_iterations": 2.5}, "max_iterations is 2.5"),
        (fk.faflsqr, {"noise_norm": np.nan}, "noise_norm is nan"),
        (fk.faflsqr, {"x0": np.ones(3)}, r"x0 has shape \(3,\)"),
        (fk.faflsqr, {"maxiter": 3}, "no keyword 'maxiter'"),
        (fk.faflsqr, {"preconditioner": fk.preconditioners.Sparse}, "pass an instance"),
        (fk.faflsqr, {"preconditioner": lambda x, k: np.ones(3)}, "must return 25 numbers"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(solver, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solver(*system(), **keywords)
