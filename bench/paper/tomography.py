"""Experiment 3: parallel-beam tomography, plain and hybrid."""

from __future__ import annotations

import flexkrylov as fk

from .common import SOLVERS, show, speed_up, trace
from record import Record, panels

METHODS = ("FaFLSQR", "FLSQR")
#: By rays and noise level: the lowest error of each method, and τ.
PAPER = {
    (362, 1e-2): ("0.1191 at 29", "0.1204 at 36", "27.4 %"),
    (362, 1e-3): ("0.0794 at 113", "0.0841 at 135", "37.4 %"),
    (896, 1e-2): ("0.0761 at 21", "0.0777 at 27", "20.4 %"),
    (896, 1e-3): ("0.0254 at 120", "0.0267 at 134", "23.0 %"),
}


def main(record: Record) -> None:
    """Draw the figures and print the tables."""
    shrink = 8 if record.quick else 1
    (curves, curve_axes), (hybrids, hybrid_axes) = panels(2, 2), panels(1, 2)
    images, image_axes = panels(1, 5, (2.4, 2.7))
    rows, hybrid_rows = [], []
    for i, rays in enumerate((362, 896)):
        problem = fk.problems.tomography(256 // shrink, rays=rays // shrink)
        for j, level in enumerate((1e-2, 1e-3)):
            ours, other = (trace(SOLVERS[name], problem, level, 160 // shrink) for name in METHODS)
            paper = PAPER[rays, level]
            to_lowest = speed_up(ours.seconds_to_lowest, other.seconds_to_lowest)
            rows.append(
                [rays, level, ours.lowest, paper[0], other.lowest, paper[1], to_lowest, paper[2]]
            )
            rows[-1].append(speed_up(ours.seconds[-1], other.seconds[-1]))
            for k, (name, found) in enumerate(zip(METHODS, (ours, other), strict=True)):
                found.plot(
                    curve_axes[i], curve_axes[2 + i], f"{name}, η = {level}", "--" if k else "-"
                )
                if i == 0:
                    show(image_axes[2 * j + k], found.best, f"{name}, η = {level}")
                if j == 0:
                    hybrid = trace(
                        SOLVERS[name], problem, level, 100 // shrink, regularization="discrepancy"
                    )
                    found.plot(hybrid_axes[i], None, name, ":")
                    hybrid.plot(hybrid_axes[i], None, f"hybrid {name}")
                    error = hybrid.errors[-1]
                    hybrid_rows.append(
                        [rays, name, f"{error:.4f}", f"{error / min(found.errors):.2f}"]
                    )
        for panel in (curve_axes[i], hybrid_axes[i]):
            panel.set(title=f"{rays} rays")
    show(image_axes[4], problem.x.reshape(problem.shape), "true")
    record.figure("paper-tomography", curves)
    record.figure("paper-tomography-solutions", images)
    record.figure("paper-hybrid", hybrids)
    header = ["Rays", "η", "FaFLSQR", "Paper", "FLSQR", "Paper", "τ", "Paper", "τ at k = 160"]
    record.table("paper-tomography", header, rows)
    header = ["Rays", "Hybrid", "Error at k = 100", "Over the plain method's lowest"]
    record.table("paper-hybrid", header, hybrid_rows)
