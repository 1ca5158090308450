"""The time of the three solvers on a dense and on a sparse random matrix."""

from __future__ import annotations

import scipy.sparse

from .common import SOLVERS, random_problem, speed_up, trace
from record import Record, panels

STEPS = (50, 100, 200, 400, 750, 1000, 1500, 2000)
PAPER = {
    "dense": (4.9, 5.5, 7.0, 13.2, 17.4, 21.0, 24.7, 28.0),
    "sparse": (14.3, 18.4, 25.2, 32.7, 36.4, 37.6, 39.0, 40.7),
}


def main(record: Record) -> None:
    """Draw the figure and print the table."""
    n, steps = (500, STEPS[:2]) if record.quick else (5000, STEPS)
    matrices = {"dense": None, "sparse": scipy.sparse.random(n, n, 0.05, "csr", random_state=0)}
    figure, axes = panels(1, 2)
    rows = []
    for panel, (kind, A) in zip(axes, matrices.items(), strict=True):
        problem = random_problem(n, A)
        times = {name: trace(s, problem, 1e-4, steps[-1]).seconds for name, s in SOLVERS.items()}
        for name, seconds in times.items():
            panel.plot(seconds, label=name)
        panel.set(title=kind, xlabel="k", ylabel="seconds")
        rows.append(
            [kind, *(speed_up(times["FaFLSQR"][k - 1], times["FLSQR"][k - 1]) for k in steps)]
        )
        rows.append([f"{kind}, paper", *(f"{tau} %" for tau in PAPER[kind][: len(steps)])])
    axes[0].legend()
    record.figure("paper-timing", figure)
    record.table("paper-timing", ["k", *steps], rows)
