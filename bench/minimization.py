"""`minimize` against FISTA with restarts and PyProximal, each at its best step size; and MPI."""

from __future__ import annotations

import itertools
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import objectives
from objectives import Objective
from record import Record

#: FISTA's steps, over 1 / ‖A‖²; and PyProximal's.
LENGTHS, PROXIMAL_LENGTHS = (1.0, 1.3), (1.0, 3.0, 10.0, 30.0)
#: The constants of `minimize` were set on seed 0, which is therefore left out.
SEEDS = (1, 2)
NEAR = 1.01

RANKS = """
import time
import numpy as np
from mpi4py import MPI
import flexkrylov as fk

comm, problem = MPI.COMM_WORLD, fk.problems.tomography({side})
b = fk.problems.add_noise(problem.b, 0.01)[0]
rows = np.array_split(np.arange(len(b)), comm.size)[comm.rank]
A, M, seconds = problem.A[rows], fk.preconditioners.Sparse(), []
for _ in range(5):
    comm.barrier()
    start = time.perf_counter()
    ranks = comm if comm.size > 1 else None
    x = fk.faflsqr(A, b[rows], preconditioner=M, max_iterations=30, comm=ranks).x
    seconds.append(time.perf_counter() - start)
if comm.rank == 0:
    print(np.median(seconds), *x.tolist())
"""


def _figures(problem: Objective) -> list[float]:
    """Return our objective after 60 and 30 steps over FISTA's after 120, and so on."""
    ours = problem.minimized(max_iterations=60, rtol=0).objectives
    iterates = (next(itertools.islice(objectives.fista(problem, n), 119, None)) for n in LENGTHS)
    fista = min(map(problem.value, iterates))
    proximal = min(problem.value(objectives.proximal(problem, n, 120)) for n in PROXIMAL_LENGTHS)
    found = problem.minimized(regularization="discrepancy", noise_norm=problem.data[1], rtol=1e-4)
    lams = found.regularizations[-1] * np.array([0.03, 0.1, 0.2, 0.35, 0.6, 1.7])
    others = [problem.minimized(regularization=lam, rtol=1e-3, x0=found.x).x for lam in lams]
    errors = [np.linalg.norm(x - problem.truth) for x in (found.x, *others)]
    return [ours[59] / fista, ours[29] / fista, ours[59] / proximal, errors[0] / min(errors)]


def _times(problem: Objective) -> tuple[float, int, int]:
    """Return FISTA's time to come near the minimum over ours, and the steps of both."""
    history = problem.minimized(max_iterations=300, rtol=1e-4).objectives
    goal = NEAR * history[-1]
    steps, start = int(np.argmax(history <= goal)) + 1, time.perf_counter()
    problem.minimized(max_iterations=steps)
    ours, best = time.perf_counter() - start, (np.inf, 0)
    for length in reversed(LENGTHS):
        seconds, iterates = 0.0, objectives.fista(problem, length)
        for k in itertools.count(1):
            start = time.perf_counter()
            x = next(iterates)
            seconds += time.perf_counter() - start
            if k % 5 == 0 and (seconds > best[0] or not goal < problem.value(x) < 1e30):
                break
        best = min(best, (seconds, k)) if problem.value(x) <= goal else best
    return best[0] / ours, best[1], steps


def _on_ranks(count: int, side: int) -> np.ndarray:
    mpiexec, script = Path(sys.executable).with_name("mpiexec"), RANKS.format(side=side)
    command = [mpiexec, "-n", str(count), sys.executable, "-c", script]
    return np.array(
        subprocess.check_output(command, env=os.environ | {"OMP_NUM_THREADS": "1"}).split(), float
    )


def main(record: Record) -> None:
    """Print the tables."""
    rows = []
    for name, make in list(objectives.PROBLEMS.items())[: 1 if record.quick else None]:
        worst = np.max([_figures(make(seed)) for seed in SEEDS], axis=0)
        rows.append([name, *("" if np.isnan(x) else f"{x:.3f}" for x in worst)])
    header = ["60 steps over FISTA's 120", "30 steps over the same", "60 over PyProximal's 120"]
    record.table("minimize", ["Problem", *header, "Error by discrepancy, over the best λ's"], rows)
    side = 64 if record.quick else 256
    costly = {
        f"Tomography at {side}², 180 angles, total variation": objectives.tomography(1, side, 180),
        f"A shaken photograph of {4 * side}², total variation": objectives.blur(1, 4 * side),
    }
    record.table(
        "minimize-times",
        ["Within 1 % of the minimum", "FISTA's time over ours", "Its steps", "Ours"],
        ([name, f"{(t := _times(problem))[0]:.1f}", *t[1:]] for name, problem in costly.items()),
    )
    one, two = (_on_ranks(count, side) for count in (1, 2))
    difference = np.linalg.norm(one[1:] - two[1:]) / np.linalg.norm(one[1:])
    record.table(
        "ranks",
        ["Two ranks against one", "Times faster", "Difference in x"],
        [
            [
                f"30 steps with `Sparse`, tomography at {side}²",
                f"{one[0] / two[0]:.2f}",
                f"{difference:.0e}",
            ]
        ],
    )
