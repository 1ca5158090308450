"""The paper's preconditioner and random problem, and a solve that is watched."""

from __future__ import annotations

import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import flexkrylov as fk
from flexkrylov.problems import Problem

SPARSE = fk.preconditioners.Sparse()
SOLVERS = {"FaFLSQR": fk.faflsqr, "FLSQR": fk.flsqr, "FCGLS": fk.fcgls}


def random_problem(n: int, A: Any = None) -> Problem:
    """Return a problem with uniformly random entries in x, and in A unless it is given."""
    rng = np.random.default_rng(0)
    A, x = rng.random((n, n)) if A is None else A, rng.random(n)
    return Problem(A, x, A @ x, (n,))


@dataclass
class Trace:
    """The error and the solver's own time after each step, and the best iterate."""

    errors: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    best: Any = None

    @property
    def lowest(self) -> str:
        """The lowest error, and its step."""
        return f"{min(self.errors):.4f} at {np.argmin(self.errors) + 1}"

    @property
    def seconds_to_lowest(self) -> float:
        """The time that the lowest error took."""
        return self.seconds[np.argmin(self.errors)]

    def plot(self, errors: Any, times: Any, label: str, style: str = "-") -> None:
        """Draw the error and the time into two axes."""
        steps = range(1, len(self.errors) + 1)
        errors.semilogy(steps, self.errors, style, label=label)
        errors.set(xlabel="k", ylabel="relative error")
        errors.legend()
        if times is not None:
            times.plot(steps, self.seconds, style)
            times.set(xlabel="k", ylabel="seconds")


def trace(solver: Any, problem: Problem, level: float, steps: int, **keywords: Any) -> Trace:
    """Take `steps` steps on `problem` with noise of this `level`."""
    b, delta = fk.problems.add_noise(problem.b, level)
    keywords = {"preconditioner": SPARSE, "rtol": 0} | keywords
    if "regularization" in keywords:
        keywords["noise_norm"] = delta
    solver(problem.A, b, max_iterations=6, **keywords)  # Loads the kernels.
    found, origin = Trace(), time.perf_counter()

    def watch(iterate: fk.Iterate) -> None:
        nonlocal origin
        now = time.perf_counter()
        found.seconds.append(now - origin)
        found.errors.append(problem.error(iterate.x))
        if found.errors[-1] == min(found.errors):
            found.best = iterate.x.reshape(problem.shape)
        origin += time.perf_counter() - now

    solver(problem.A, b, max_iterations=steps, callback=watch, **keywords)
    return found


def speed_up(ours: float, theirs: float) -> str:
    """Return the paper's τ, the share of the other method's time that FaFLSQR saves."""
    return f"{100 * (1 - ours / theirs):.0f} %"


def show(axes: Any, image: np.ndarray, title: str) -> None:
    """Draw a solution."""
    axes.imshow(image, cmap="gray", vmin=0, vmax=1)
    axes.set(title=title, xticks=[], yticks=[])
