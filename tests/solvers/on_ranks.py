"""What `test_ranks` runs under mpiexec: `on_ranks.py NAME` calls the function of that name."""

import sys

import numpy as np
import pytest
from mpi4py import MPI

import flexkrylov as fk
from flexkrylov.solvers.hybrid.rules import RULES

COMM = MPI.COMM_WORLD
PROBLEM = fk.problems.tomography(12)
A, (B, DELTA) = PROBLEM.A, fk.problems.add_noise(PROBLEM.b, 0.02)
ROWS = np.split(np.arange(len(B)), [len(B) // 3])[COMM.rank]
CHANGING = {"preconditioner": lambda x, k: np.random.default_rng(k).uniform(0.3, 3, x.size)}
L = fk.operators.Gradient(PROBLEM.shape)
PLAIN = (fk.faflsqr, fk.flsqr, fk.fcgls, fk.faflsmr)
CASES = [
    *((solver, CHANGING | {"window": w}) for solver in PLAIN for w in (None, 2)),
    *((fk.faflsqr, CHANGING | {"regularization": rule, "noise_norm": DELTA}) for rule in RULES),
    (fk.flsqr, CHANGING | {"regularization": 2.0, "window": 1}),
    (fk.faflsqr, {"regularization": 2.0, "penalty": L}),
    (fk.faflsqr, {"nonnegative": True}),
    (fk.minimize, {"regularization": "discrepancy", "noise_norm": DELTA, "penalty": L}),
    (fk.minimize, {"regularization": [0.1, 0.2], "penalty": [L, None], "nonnegative": True}),
    (fk.minimize, {"regularization": "discrepancy", "noise_norm": DELTA}),
    (fk.minimize, {"regularization": 0.1, "penalty": fk.Term(prox=lambda v, t: v / (1 + t))}),
    (fk.minimize, {"regularization": 0.1, "loss": "huber", "bounds": (0, 1)}),
    (fk.minimize, {"regularization": 0.1, "loss": "poisson"}),
]


class Counting:
    def __init__(self):
        self.count, self.Get_rank = 0, COMM.Get_rank

    def allreduce(self, *arguments, **keywords):
        self.count += 1
        return COMM.allreduce(*arguments, **keywords)


def agreement():
    for solver, keywords in CASES:
        b, comm, counts = abs(B) if "loss" in keywords else B, Counting(), []
        keywords = keywords | {"max_iterations": 12, "rtol": 0}
        whole = solver(A, b, **keywords)
        watch = lambda it, comm=comm, counts=counts: counts.append(comm.count)  # noqa: E731
        mine = solver(A[ROWS], b[ROWS], comm=comm, callback=watch, **keywords)
        assert np.linalg.norm(mine.x - whole.x) < 1e-8 * np.linalg.norm(whole.x), keywords
        assert np.allclose(mine.residual_norms, whole.residual_norms), keywords
        shortened = keywords.get("loss") == "poisson"  # Each shortening of a step takes one more.
        assert np.median(np.diff(counts)) <= 3 + shortened, (keywords, counts)


def complex_data():
    rng = np.random.default_rng(0)
    M = rng.standard_normal((len(B), 40)).view(complex)
    for solver in PLAIN:
        assert np.allclose(solver(M[ROWS], B[ROWS], comm=COMM).x, np.linalg.lstsq(M, B)[0])


def other_splits():
    """A rank may have no rows. And small columns are solved for, whichever rank has their rows."""
    rows = slice(0, 0 if COMM.rank else None)
    for solver, keywords in CASES:
        b, keywords = abs(B) if "loss" in keywords else B, keywords | {"max_iterations": 8}
        mine, whole = solver(A[rows], b[rows], comm=COMM, **keywords), solver(A, b, **keywords)
        assert np.linalg.norm(mine.x - whole.x) < 1e-7 * np.linalg.norm(whole.x), keywords
    hidden = np.ma.array(B, mask=bool(COMM.rank))
    mine, whole = (
        fk.faflsqr(A, b, comm=c, storage="half", max_iterations=8)
        for b, c in ((hidden, COMM), (B, None))
    )
    assert np.linalg.norm(mine.x - whole.x) < 1e-3 * np.linalg.norm(whole.x)
    rng, units = np.random.default_rng(0), np.geomspace(1, 1e6, 20)
    M = rng.standard_normal((len(B), 20))
    for part in (ROWS, rows):
        A32, b32 = np.float32(M * units)[part], np.float32(B)[part]
        for solver, keywords in (
            (fk.faflsqr, {}),
            (fk.faflsqr, {"regularization": 1e-3}),
            (fk.minimize, {"regularization": 1e-3}),
        ):
            x = solver(A32, b32, comm=COMM, **keywords).x
            assert np.array_equal(*COMM.allgather(x)), keywords
            assert np.allclose(x * units, np.linalg.lstsq(M, B)[0], atol=1e-2), keywords


def failures():
    def fail(iterate):
        return 1 / (COMM.rank or iterate.iteration < 3)

    b = B[ROWS] * (np.nan if COMM.rank else 1)
    for solver, keywords in (CASES[0], CASES[-2]):
        keywords = keywords | {"comm": COMM}
        with pytest.raises((RuntimeError, fk.InputError), match="NaN"):
            solver(A[ROWS], b, **keywords)
        for steps in (3, 9):
            with pytest.raises((RuntimeError, ZeroDivisionError), match="division"):
                solver(A[ROWS], B[ROWS], callback=fail, max_iterations=steps, **keywords)
        with pytest.raises((RuntimeError, fk.InputError), match="max_iterations"):
            solver(A[ROWS], B[ROWS], max_iterations=-COMM.rank, **keywords)
        stop = (lambda it: it.iteration == 4) if COMM.rank else None
        result = solver(A[ROWS], B[ROWS], callback=stop, **keywords)
        assert (result.iterations, result.stop_reason) == (4, fk.StopReason.CALLBACK)


if __name__ == "__main__":
    globals()[sys.argv[1]]()
    print("done", COMM.rank, flush=True)
