"""The two Golub-Kahan processes: orthogonality, their different bases, and singular values."""

from __future__ import annotations

import numpy as np

import flexkrylov as fk
from flexkrylov import diagnostics

from .common import SPARSE, random_problem
from record import Record, panels

PAPER_RANKS = (1, 3, 5, 7, 9)
PAPER_DIFFERENCES = (9.1e-17, 0.0242, 0.0389, 0.0523, 0.0494)


def main(record: Record) -> None:
    """Draw the figures and print the table."""
    shrink = 10 if record.quick else 1
    cases = {
        "random": (random_problem(5000 // shrink), (30, 50, 100, 200, 300)),
        "heat": (fk.problems.heat(500), (30, 60, 100)),
    }
    (losses, loss_axes), (spectra, spectrum_axes) = panels(1, 2), panels(1, 2)
    for left, right, name in zip(loss_axes, spectrum_axes, cases, strict=True):
        problem, steps = cases[name]
        A, b = problem.A, fk.problems.add_noise(problem.b, 1e-4)[0]
        for kind, style in (("mgs", "-"), ("block", "--")):
            d = fk.fafgk(A, b, 200 // shrink, preconditioner=SPARSE, orthogonalization=kind)
            left.semilogy(diagnostics.orthogonality_loss(d), f"C0{style}", label=f"U, {kind}")
            left.semilogy(diagnostics.triangularity_loss(d), f"C1{style}", label=f"V, {kind}")
        left.set(title=name, xlabel="k", ylabel="loss of orthogonality")
        steps = [k // shrink for k in steps]
        right.semilogy(np.linalg.svd(A, compute_uv=False)[: steps[-1]], "k", label="A")
        for color, (label, process) in enumerate({"FaFLSQR": fk.fafgk, "FLSQR": fk.fgk}.items()):
            d = process(A, b, steps[-1], preconditioner=SPARSE)
            for k in steps:
                values = diagnostics.singular_values(d, k)
                right.semilogy(values, f"C{color}", label=label if k == steps[0] else None)
        right.set(title=f"{name}, k = {', '.join(map(str, steps))}", ylabel="singular value")
    loss_axes[0].legend()
    spectrum_axes[0].legend()
    record.figure("paper-orthogonality", losses)
    record.figure("paper-singular-values", spectra)
    _bases(record)


def _bases(record: Record) -> None:
    problem = random_problem(10)
    A, b = problem.A, fk.problems.add_noise(problem.b, 1e-4)[0]

    def squares(x: np.ndarray, k: int) -> np.ndarray:
        return np.arange(k, k + 10.0) ** 2

    bases = [process(A, b, 5, preconditioner=squares).Z for process in (fk.fafgk, fk.fgk)]
    bases = [Z / np.linalg.norm(Z, axis=0) for Z in bases]
    figure, axes = panels(1, 5, (2.4, 2.4))
    rows = []
    for k, panel in enumerate(axes, 1):
        x, other = (
            s(A, b, preconditioner=squares, max_iterations=k).x for s in (fk.faflsqr, fk.flsqr)
        )
        rank = np.linalg.matrix_rank(np.hstack([Z[:, :k] for Z in bases]), 1e-10)
        difference = np.linalg.norm(x - other) / np.linalg.norm(x)
        rows.append([k, rank, PAPER_RANKS[k - 1], f"{difference:.2g}", PAPER_DIFFERENCES[k - 1]])
        panel.plot(np.transpose([Z[:, k - 1] for Z in bases]), ".-", label=["FaFLSQR", "FLSQR"])
        panel.set(title=f"z, k = {k}")
    axes[0].legend()
    record.figure("paper-bases", figure)
    record.table("paper-rank", ["k", "Rank", "Paper", "Relative difference of x", "Paper"], rows)
