"""The two Golub-Kahan processes run for their own sake, with all their matrices returned."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import checks
from ...backend.arrays import Array
from ...backend.spaces import LOCAL
from ...errors import InputValueError
from ...preconditioners.protocol import Preconditioner, inverse_at
from ..methods.fafgk import FaFGK
from ..methods.fgk import FGK
from ..methods.process import Process
from ..result import Breakdown
from ..settings import Settings
from .inputs import Call, ProductCount, prepare


@dataclass(frozen=True, eq=False)
class Decomposition:
    """A Z = U N and Aᴴ U[:, :k] = V Lᴴ, after k steps.

    Attributes
    ----------
    U
        k + 1 orthonormal columns, on the device of `b`. The last is 0 if A x = b was solved.
    V, Z
        k columns each, with z_j = M_j⁻¹ v_j. From `fafgk`, Vᴴ Z is unit upper triangular; from
        `fgk`, V is orthonormal.
    N
        Upper Hessenberg, of shape (k + 1, k), as a NumPy array.
    L
        Of shape (k, k), as a NumPy array: lower bidiagonal from `fafgk`, and lower triangular
        from `fgk`.
    beta
        ‖b − A x0‖.
    """

    U: Array
    V: Array
    Z: Array
    N: np.ndarray
    L: np.ndarray
    beta: float


def fafgk(
    A: Any,
    b: Any,
    steps: int,
    *,
    x0: Array = None,
    preconditioner: Preconditioner | None = None,
    orthogonalization: str = "block",
) -> Decomposition:
    """Run `steps` steps of the fast flexible Golub-Kahan process, or fewer if it breaks down.

    The other arguments are those of `faflsqr`, and the preconditioner sees that solver's iterates.
    """
    settings = Settings(x0, preconditioner, orthogonalization=orthogonalization)
    return _decompose(FaFGK, A, b, steps, settings)


def fgk(
    A: Any,
    b: Any,
    steps: int,
    *,
    x0: Array = None,
    preconditioner: Preconditioner | None = None,
    orthogonalization: str = "block",
) -> Decomposition:
    """Run the flexible Golub-Kahan process of `flsqr`. The arguments are those of `fafgk`."""
    return _decompose(
        FGK, A, b, steps, Settings(x0, preconditioner, orthogonalization=orthogonalization)
    )


def _decompose(
    kind: type[Process], A: Any, b: Any, steps: int, settings: Settings
) -> Decomposition:
    settings.max_iterations = checks.whole_number("steps", steps, 1)
    task = prepare(Call(A, b, settings), LOCAL, ProductCount())
    start = task.start()
    if start.residual_norm == 0:
        raise InputValueError(
            "b - A x0 is zero, so there is nothing to start from; pass another b or x0"
        )
    process, x = kind(task, start), start.x
    V, Z = task.x_basis(), task.x_basis()
    N, L = np.zeros((1, 0)), np.zeros((0, 0))
    for k in range(1, steps + 1):
        try:
            with np.errstate(all="ignore"):
                step = process.step(inverse_at(settings.preconditioner, x, k))
        except Breakdown as breakdown:
            if k == 1:
                raise InputValueError(
                    f"the process cannot take its first step: {breakdown}"
                ) from None
            break
        V.append(process.v)
        Z.append(step.z)
        N = np.column_stack([np.pad(N, ((0, 1), (0, 0))), step.n])
        L = np.vstack([np.pad(L, ((0, 0), (0, 1))), np.pad(np.conj(step.t), (k, 0))[-k:]])
        if settings.preconditioner is not None:
            y = np.linalg.lstsq(N, start.residual_norm * np.eye(k + 1)[0])[0]
            x = Z.expand(y, 1.0, start.x)
    return Decomposition(process.U.stacked(), V.stacked(), Z.stacked(), N, L, start.residual_norm)
