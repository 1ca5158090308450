"""Beyond the paper: each parameter rule, the wavelet prior, nonnegativity and FaFLSMR."""

from __future__ import annotations

import numpy as np

import flexkrylov as fk
from flexkrylov.problems import Problem
from flexkrylov.solvers.hybrid.rules import RULES

import scenes
from .common import SPARSE, trace
from record import Record


def main(record: Record) -> None:
    """Print the tables."""
    n, steps = (32, 20) if record.quick else (256, 200)
    cases = {
        "heat": (fk.problems.heat(500), 1e-2),
        "Gaussian blur": (fk.problems.gaussian_blur(n), 5e-2),
        "tomography, 362 rays": (fk.problems.tomography(n), 1e-2),
        "tomography, 896 rays": (fk.problems.tomography(n, rays=n * 7 // 2), 1e-2),
    }
    lowest = [trace(fk.faflsqr, *case, steps).lowest for case in cases.values()]
    rows = [["none: the lowest error", *lowest]]
    rows += [
        [f"`{rule}`", *(_at_its_stop(*case, rule, steps) for case in cases.values())]
        for rule in RULES
    ]
    record.table("rules", ["Rule", *cases], rows)

    del cases["tomography, 896 rays"]
    rows = [
        ["FaFLSQR, `Sparse`", *lowest[:3]],
        ["LSQR"],
        ["FaFLSMR, `Sparse`"],
        ["FaFLSQR, `Wavelet`"],
        ["FaFLSQR, `nonnegative`"],
    ]
    for problem, level in cases.values():
        variants = (
            (fk.faflsqr, {"preconditioner": None}),
            (fk.faflsmr, {}),
            (fk.faflsqr, {"preconditioner": fk.preconditioners.Wavelet(problem.shape)}),
            (fk.faflsqr, {"preconditioner": None, "nonnegative": True}),
        )
        for row, (solver, keywords) in zip(rows[1:], variants, strict=True):
            row.append(trace(solver, problem, level, steps, **keywords).lowest)
    record.table("priors", ["Method", *cases], rows)
    if (folder := scenes.outside_data("reference")) and not record.quick:
        stored = np.load(folder / "bench_gauss_dotk256.npz")
        truth = np.load(folder / "blur_gauss_dotk256.npz")["x"].ravel()
        problem = Problem(fk.problems.gaussian_blur(256).A, truth, stored["b"].ravel(), (256, 256))
        ours = trace(fk.faflsqr, problem, 0, steps, preconditioner=None, nonnegative=True).lowest
        row = [ours, f"{stored['nnfcgls_best_err'].item():.4f}"]
        record.table("nonnegative", ["Nonnegative FaFLSQR", "IR Tools' NNFCGLS"], [row])


def _at_its_stop(problem: Problem, level: float, rule: str, steps: int) -> str:
    b, delta = fk.problems.add_noise(problem.b, level)
    keywords = {"preconditioner": SPARSE, "noise_norm": delta, "max_iterations": steps}
    result = fk.faflsqr(problem.A, b, regularization=rule, **keywords)
    capped = " (cap)" * (result.stop_reason is fk.StopReason.MAX_ITERATIONS)
    return f"{problem.error(result.x):.4f} at {result.iterations}{capped}"
