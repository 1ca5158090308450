"""Experiment 1: FaFLSQR and FCGLS are the same method."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import flexkrylov as fk

from .common import SPARSE, trace
from record import Record, panels

SOLVERS = {
    "FaFLSQR": fk.faflsqr,
    "FCGLS": fk.fcgls,
    "modified FCGLS": partial(fk.fcgls, modified=True),
}
STYLES, SHOWN = ("-", "--", ":"), (1, 4, 10, 20, 50)


def vectors(solver: Any, problem: fk.problems.Problem) -> tuple[np.ndarray, ...]:
    """Return, as rows, the iterates and the normalised basis and update vectors."""
    basis, iterates = [], [0 * problem.x]

    def recording(x: np.ndarray, k: int) -> Callable[[np.ndarray], np.ndarray]:
        def apply(v: np.ndarray) -> np.ndarray:
            basis.append(SPARSE(x, k) * v)
            return basis[-1].copy()

        return apply

    b = fk.problems.add_noise(problem.b, 1e-4)[0]
    keywords = {"preconditioner": recording, "max_iterations": SHOWN[-1], "rtol": 0}
    solver(problem.A, b, callback=lambda iterate: iterates.append(iterate.x), **keywords)
    return (
        np.array(iterates[1:]),
        _normalised(np.array(basis)),
        _normalised(np.diff(iterates, axis=0)),
    )


def _normalised(rows: np.ndarray) -> np.ndarray:
    signs = np.sign(rows[np.arange(len(rows)), abs(rows).argmax(axis=1)])
    return rows * (signs / np.linalg.norm(rows, axis=1))[:, None]


def main(record: Record) -> None:
    """Draw the figures and print the table."""
    problem, rows = fk.problems.heat(500), []
    (curves, curve_axes), (shapes, axes) = panels(1, 2), panels(2, len(SHOWN), (2.4, 2.2))
    reference = vectors(fk.faflsqr, problem)[0]
    for (name, solver), style in zip(SOLVERS.items(), STYLES, strict=True):
        found = trace(solver, problem, 1e-4, 100)
        found.plot(*curve_axes, name, style)
        X, Z, D = vectors(solver, problem)
        for top, bottom, k in zip(axes, axes[len(SHOWN) :], SHOWN, strict=False):
            for panel, kind, vector in ((top, "basis", Z[k - 1]), (bottom, "update", D[k - 1])):
                panel.plot(vector, style)
                panel.set(title=f"{kind} vector {k}", xticks=[], yticks=[])
        differences = np.linalg.norm(X - reference, axis=1) / np.linalg.norm(reference, axis=1)
        rows.append([name, found.lowest, *(f"{differences[k - 1]:.0e}" for k in SHOWN[1:])])
    record.figure("paper-heat", curves)
    record.figure("paper-heat-vectors", shapes)
    record.table("paper-heat", ["Method", "Lowest error", *(f"k = {k}" for k in SHOWN[1:])], rows)
