"""The solvers against SciPy's, and each parameter rule against the best that a solve can do."""

from __future__ import annotations

import itertools
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import scipy.optimize
from scipy.sparse.linalg import lsqr

import flexkrylov as fk
from flexkrylov.backend.threads import thread_limit
from flexkrylov.problems import Problem
from flexkrylov.solvers.hybrid.rules import RULES

from record import Record, medians

PROBLEMS = [
    *((fk.problems.heat, n) for n in (100, 500)),
    *((fk.problems.gaussian_blur, n) for n in (64, 128)),
    (fk.problems.rotation_blur, 64),
    *((fk.problems.tomography, n) for n in (32, 64)),
]
LEVELS = (0.001, 0.01, 0.05)


def lowest_error(problem: Problem, b: np.ndarray, **keywords: object) -> float:
    """Return the lowest error of a plain solve."""
    history = fk.diagnostics.History(problem.x)
    fk.faflsqr(problem.A, b, callback=history, rtol=0, **keywords)
    return min(history.errors)


def _excesses(case: tuple[int, float, bool]) -> list[float]:
    (make, n), M = PROBLEMS[case[0]], fk.preconditioners.Sparse() if case[2] else None
    b, delta = fk.problems.add_noise((problem := make(n)).b, case[1])
    with thread_limit(1):
        found = [
            fk.faflsqr(problem.A, b, preconditioner=M, regularization=rule, noise_norm=delta).x
            for rule in RULES
        ]
        return list(
            np.array(list(map(problem.error, found))) / lowest_error(problem, b, preconditioner=M)
        )


def _against_lsqr(problem: Problem, steps: int, repeats: int, **keywords: int) -> float:
    A, b = problem.A, fk.problems.add_noise(problem.b, 0.01)[0]
    ours, theirs = medians(
        lambda: fk.faflsqr(A, b, max_iterations=steps, rtol=0, **keywords),
        lambda: lsqr(A, b, atol=0, btol=0, conlim=0, iter_lim=steps),
        repeats=repeats,
    )
    return theirs / ours


def _bounded_residual() -> float:
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((300, 200)), rng.standard_normal(300)
    ours = fk.faflsqr(A, b, bounds=(-0.03, 0.05)).residual_norms[-1]
    return ours / np.linalg.norm(scipy.optimize.lsq_linear(A, b, (-0.03, 0.05)).fun)


def main(record: Record) -> None:
    """Print the tables."""
    n = 32 if record.quick else 128
    few = fk.problems.tomography(n, angles=np.arange(0, 180, 6))
    b = fk.problems.add_noise(few.b, 0.01)[0]
    tv, wavelet = (
        lowest_error(few, b, preconditioner=kind(few.shape), max_iterations=60)
        for kind in (fk.preconditioners.TotalVariation, fk.preconditioners.Wavelet)
    )
    rows = {
        f"40 steps on tomography at {2 * n}², times faster than `lsqr`": _against_lsqr(
            fk.problems.tomography(2 * n), 40, 5
        ),
        "100 steps on heat (n = 500), `window=1`, times faster": _against_lsqr(
            fk.problems.heat(500), 100, 41, window=1
        ),
        "The residual with `bounds`, over that of `lsq_linear`": _bounded_residual(),
        f"The lowest error of `TotalVariation` over `Wavelet`'s: {n}², 30 angles": tv / wavelet,
    }
    record.table("solvers", ["Measure", "Ratio"], ([k, f"{v:.3f}"] for k, v in rows.items()))
    cases = list(
        itertools.product(range(1 if record.quick else len(PROBLEMS)), LEVELS, (False, True))
    )
    with ProcessPoolExecutor() as pool:
        excesses = np.array(list(pool.map(_excesses, cases)))
    summaries = {
        "Median": np.median(excesses, axis=0),
        "Nine in ten": np.quantile(excesses, 0.9, axis=0),
        "Worst": excesses.max(axis=0),
    }
    record.table(
        "rule-excess",
        [f"{len(cases)} cases", *(f"`{rule}`" for rule in RULES)],
        ([name, *(f"{x:.2f}" for x in row)] for name, row in summaries.items()),
    )
