"""`minimize`, untuned, against FISTA, Chambolle-Pock and ADMM, each tuned; and MPI."""

from __future__ import annotations

import itertools
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

import flexkrylov as fk

import first_order
import objectives
from objectives import Objective
from record import Record, medians

#: The constants of `minimize` were set on seed 0, which is therefore left out.
SEEDS = (1, 2)
NEAR = 1.001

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


class Race(NamedTuple):
    """A peer's way to the goal."""

    seconds: float
    products: float
    steps: int = 0
    name: str = ""
    start: Callable[[], first_order.Iterates] | None = None


def _best_peers(problem: Objective, goal: float, patience: float) -> tuple[Race, Race]:
    """Return the quickest of all settings, and that with the fewest products."""
    quickest = thriftiest = Race(patience, math.inf)
    for name, start in first_order.settings(problem):
        seconds, iterates = 0.0, start()
        for k in itertools.count(1):
            begun = time.perf_counter()
            x, products = next(iterates)
            seconds += time.perf_counter() - begun
            if (value := problem.value(x())) <= goal:
                race = Race(seconds, products, k, name, start)
                quickest = min(quickest, race, key=lambda it: it.seconds)
                thriftiest = min(thriftiest, race, key=lambda it: it.products)
            has_lost = seconds > quickest.seconds and products > thriftiest.products
            if not goal < value < 1e30 or has_lost or seconds > patience:
                break
    return quickest, thriftiest


def _ratios(problem: Objective, near: float, steps: int) -> tuple[float, float, str]:
    """Return our time and our products to come `near` the minimum, over the best peer's."""
    history = problem.minimized(max_iterations=steps).objectives
    goal = near * history.min()
    needed = int(np.argmax(history <= goal)) + 1
    alone = medians(lambda: problem.minimized(max_iterations=needed), repeats=1)[0]
    problem.lipschitz  # noqa: B018  The peers get it free.
    with np.errstate(all="ignore"):
        quickest, thriftiest = _best_peers(problem, goal, max(20 * alone, 1.0))
    if quickest.start is None:
        raise RuntimeError("no peer came near the minimum; widen their settings")
    ours, theirs = medians(
        lambda: problem.minimized(max_iterations=needed),
        lambda: next(itertools.islice(quickest.start(), quickest.steps - 1, None)),
        repeats=7 if alone < 0.5 else 1,
    )
    products = problem.minimized(max_iterations=needed).products
    return ours / theirs, products / thriftiest.products, quickest.name


def _discrepancy_excess(side: int, noise: float) -> float:
    """Return the error after 150 steps of the discrepancy principle, over that of the best λ."""
    problem = fk.problems.tomography(side, angles=np.arange(0, 180, 6))
    (b, delta), L = fk.problems.add_noise(problem.b, noise), fk.operators.Gradient(problem.shape)
    found = fk.minimize(
        problem.A, b, regularization="discrepancy", noise_norm=delta, penalty=L, max_iterations=150
    )
    lams = found.regularizations[-1] * 1.5 ** np.arange(2, -8, -1)
    path = fk.minimize_path(problem.A, b, regularizations=lams, penalty=L)
    return problem.error(found.x) / min(problem.error(result.x) for result in path)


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
        times, products, peers = zip(*(_ratios(make(s), NEAR, 3000) for s in SEEDS), strict=True)
        rows.append([name, f"{np.mean(times):.2f}", f"{np.mean(products):.2f}", peers[0]])
    header = ["To 0.1 % of the minimum", "Our time over theirs", "Products", "The quickest peer"]
    record.table("minimize", header, rows)
    side = 64 if record.quick else 256
    costly = {
        f"Tomography at {side}², 180 angles, TV": objectives.tomography(1, side, 180),
        f"A shaken photograph of {2 * side}², TV": objectives.blur(1, 2 * side),
    }
    found = {name: _ratios(problem, 1.01, 300) for name, problem in costly.items()}
    record.table(
        "minimize-times",
        ["To 1 % of the minimum", *header[1:]],
        (
            [name, f"{t:.2f}", f"{products:.2f}", peer]
            for name, (t, products, peer) in found.items()
        ),
    )
    levels = (0.001, 0.003, 0.01, 0.03)
    record.table(
        "minimize-discrepancy",
        ["Noise", *(f"{100 * level:g} %" for level in levels)],
        [
            [
                "Error, over the best λ's",
                *(f"{_discrepancy_excess(side // 2, n):.2f}" for n in levels),
            ]
        ],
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
