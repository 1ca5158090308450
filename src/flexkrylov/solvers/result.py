"""What a solve returns, and what it shows a callback."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from ..backend.arrays import Array


class StopReason(Enum):
    """Why a solve ended. `str(reason)` is a sentence that says so, with the remedy if any."""

    CONVERGED = "the least-squares problem is solved to the tolerance"
    MINIMIZED = "the objective has converged"
    DISCREPANCY = "the residual reached the noise level"
    SETTLED = "the solution has settled"
    BREAKDOWN = "no new search direction is left, so no step can improve the solution"
    STALLED = "the residual stalled above the noise level; check the model (the PSF) and the noise"
    MAX_ITERATIONS = "the iteration limit was reached; raise max_iterations to go on"
    NO_PARAMETER = (
        "the rule found no λ within the iteration limit, so x is not regularised; "
        "raise max_iterations, or choose another rule"
    )
    NO_DISCREPANCY = (
        "no λ brings the residual to noise_norm, so x is that of the nearest; check noise_norm"
    )
    ROUNDED = "the solution is as exact as 16 bits allow; use storage='full' to go on"
    INEXACT = (
        "no step improves x, though its true gradient is above the tolerance; solve in float64, "
        "or bring the rows and columns of A to like sizes"
    )
    COMPLETED = "its passes were all made"
    NO_GAIN = "the last steps lowered the residual no more than fitting the noise would"
    CALLBACK = "the callback asked to stop"
    PRECONDITIONER_NOT_POSITIVE = (
        "the preconditioner is negative or singular on the search direction; "
        "make it positive definite"
    )

    def __str__(self) -> str:
        return self.value


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a solve.

    Attributes
    ----------
    x
        The solution, in the library and on the device of `b`. It is flat, unless `b` has the
        operator's own shape.
    iterations
        The number of steps taken.
    stop_reason
        Why the solve ended.
    residual_norms
        ‖b − A x_k‖ for k = 1, ..., `iterations`, as a NumPy array.
    regularizations
        λ_k for the same k; zeros if the solve was not hybrid.
    objectives
        From `minimize`, the objective at x_k for the same k, with λ_k; else empty.
    orthogonality_loss
        With `storage="half"`, the largest inner product of a new basis vector with an earlier one
        that block Gram-Schmidt met; else None.
    method
        What ran, in words, such as "hybrid FaFLSQR, then the proximal loop".
    products
        How many vectors were multiplied by A or by Aᴴ, checks and trials included.
    gap
        From `minimize`, a bound on how far the last objective is above its minimum, proven by
        duality up to rounding; None where there is none.
    columns
        For several right-hand sides, the result of each, with its own steps and stop reason. The
        other attributes then sum them up, and `stop_reason` is a bad one if any is.
    """

    x: Array
    iterations: int
    stop_reason: StopReason
    residual_norms: np.ndarray
    regularizations: np.ndarray
    objectives: np.ndarray = field(default_factory=lambda: np.zeros(0))
    orthogonality_loss: float | None = None
    method: str = ""
    products: int = 0
    gap: float | None = None
    columns: tuple[Result, ...] = ()

    def __repr__(self) -> str:
        figures = [f"{self.iterations} iterations" + (self.method and f" of {self.method}")]
        figures += [f"residual norm {norm:.4g}" for norm in self.residual_norms[-1:]]
        figures += [f"λ {lam:.4g}" for lam in self.regularizations[-1:] if lam]
        figures += [
            f"objective {value:.6g}" for value in self.objectives[-1:] if np.isfinite(value)
        ]
        return (
            f"Result: x of shape {tuple(self.x.shape)}, {self.x.dtype}\n"
            f"  {', '.join(figures)}\n  stopped because {self.stop_reason}"
        )


@dataclass(frozen=True, eq=False)
class Iterate:
    """What a callback sees after each step.

    Attributes
    ----------
    iteration
        k, counted from 1 and across restarts.
    x
        x_k. It is a copy, and so safe to keep or to change.
    residual_norm
        ‖b − A x_k‖.
    regularization
        λ_k, or 0 if the solve is not hybrid.
    """

    iteration: int
    x: Array
    residual_norm: float
    regularization: float


class Breakdown(ArithmeticError):
    """A recurrence cannot take another step; `reason` says why."""

    def __init__(self, reason: StopReason = StopReason.BREAKDOWN) -> None:
        super().__init__(reason)
        self.reason = reason
