"""What a basis in 16 bits costs in error, on the paper's problems in float32."""

from __future__ import annotations

import itertools

import numpy as np

import flexkrylov as fk

from record import Record


def _lowest(
    problem: fk.problems.Problem, b: np.ndarray, storage: str, steps: int
) -> tuple[float, float]:
    history = fk.diagnostics.History(truth=problem.x)
    keywords = {"preconditioner": fk.preconditioners.Sparse(), "max_iterations": steps}
    result = fk.faflsqr(problem.A, b, storage=storage, callback=history, **keywords)
    return min(history.errors), result.orthogonality_loss or 0.0


def main(record: Record) -> None:
    """Print the table."""
    side, rows = 32 if record.quick else 128, []
    problems = {
        "heat": fk.problems.heat(500),
        "blur": fk.problems.gaussian_blur(side),
        "tomography": fk.problems.tomography(side),
    }
    for name, problem in problems.items():
        problem, figures = problem.to(np.zeros(0, np.float32)), []
        for level, seed in itertools.product((0.001, 0.01, 0.05), range(2)):
            b = fk.problems.add_noise(problem.b, level, seed)[0]
            (full, _), (half, loss) = (
                _lowest(problem, b, storage, 150) for storage in ("full", "half")
            )
            figures.append((half / full, loss))
        ratio, loss = np.max(figures, axis=0)
        rows.append([name, f"{ratio:.3f}", f"{loss:.0e}"])
    record.table(
        "half", ["Worst of 6", "Lowest error, over `full`'s", "Loss of orthogonality"], rows
    )
