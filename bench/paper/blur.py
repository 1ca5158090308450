"""Experiment 2: a star field under Gaussian and rotational blur."""

from __future__ import annotations

import numpy as np

import flexkrylov as fk

from .common import SOLVERS, show, speed_up, trace
from record import Record, panels

#: For each method: the lowest error, its τ, the steps to the error that all reach, and their τ.
PAPER = {
    "Gaussian": (
        ("0.1941 at 128", "", 106, ""),
        ("0.2009 at 110", "14.2 %", 110, "35.6 %"),
        ("0.1901 at 179", "45.5 %", 133, "32.3 %"),
    ),
    "rotational": (
        ("0.1717 at 60", "", 44, ""),
        ("0.2045 at 70", "28.8 %", 70, "49.4 %"),
        ("0.1824 at 93", "42.5 %", 125, "72.1 %"),
    ),
}


def main(record: Record) -> None:
    """Draw the figures and print the tables."""
    n, steps = (48, 30) if record.quick else (256, 200)
    builders = {"Gaussian": fk.problems.gaussian_blur, "rotational": fk.problems.rotation_blur}
    (curves, curve_axes), (images, image_axes) = panels(2, 2), panels(2, 4, (2.6, 2.8))
    lowest, same = [], []
    for i, (kind, build) in enumerate(builders.items()):
        problem = build(n)
        traces = {name: trace(solver, problem, 5e-2, steps) for name, solver in SOLVERS.items()}
        goal, ours = max(min(found.errors) for found in traces.values()), traces["FaFLSQR"]
        reached = {name: np.argmax(np.less_equal(t.errors, goal)) for name, t in traces.items()}
        for j, ((name, found), paper) in enumerate(zip(traces.items(), PAPER[kind], strict=True)):
            found.plot(curve_axes[i], curve_axes[2 + i], name, ("-", "-", "--")[j])
            show(image_axes[4 * i + j], found.best, f"{name}, {kind}")
            tau = speed_up(ours.seconds_to_lowest, found.seconds_to_lowest) if j else ""
            lowest.append([kind, name, found.lowest, paper[0], tau, paper[1]])
            tau = (
                speed_up(ours.seconds[reached["FaFLSQR"]], found.seconds[reached[name]])
                if j
                else ""
            )
            same.append([kind, name, reached[name] + 1, paper[2], tau, paper[3]])
        curve_axes[i].set(title=kind)
        show(image_axes[4 * i + 3], problem.x.reshape(problem.shape), "true")
    record.figure("paper-blur", curves)
    record.figure("paper-blur-solutions", images)
    record.table("paper-blur", ["Blur", "Method", "Lowest error", "Paper", "τ", "Paper"], lowest)
    record.table("paper-blur-same", ["Blur", "Method", "Steps", "Paper", "τ", "Paper"], same)
