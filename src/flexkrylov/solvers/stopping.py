"""When a solve ends, apart from the ends that a recurrence finds itself."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from ..backend.arrays import Array, epsilon, numbers
from ..backend.vectors import combine
from ..preconditioners import Fixed
from .hybrid.rules.discrepancy import SAFETY
from .methods.recurrence import Recurrence
from .result import StopReason
from .settings import Settings
from .task import Start, Task

#: Where a rule or a changing M keeps moving the problem, x never converges: it drifts. A drift
#: below this share of x a step is small beside the error of any regularised solution.
DRIFT = 2e-3
#: Clean data allows a smaller error, so under a rule the drift must also be below this share of
#: ‖r‖ / ‖b‖; and the residual must fall by less than this share a step.
DRIFT_OF_RESIDUAL, FALLING = 0.2, 0.01
#: Krylov methods often make one or two small steps between large ones.
QUIET_STEPS = 3
#: Once a rule's λ and the residual have stayed within these shares for so many steps, the data has
#: nothing more to say, and it is only a changing M that moves x.
STEADY_PARAMETER, STEADY_RESIDUAL, STEADY_STEPS = 0.1, 0.01, 20
#: A cycle in 16 bits leaves an error of up to this share of its own move.
HALF_ACCURACY = 1e-3


def default_rtol(settings: Settings, b: Array) -> float:
    """Return the `rtol` to use when none is given."""
    if not settings.hybrid:
        return float(epsilon(b) ** 0.75)
    if isinstance(settings.regularization, float) and isinstance(
        settings.preconditioner, Fixed | None
    ):
        return float(epsilon(b) ** 0.625)
    return DRIFT


class Stopping:
    """The one exit check."""

    def __init__(self, task: Task, start: Start) -> None:
        self._settings, self._rtol = task.settings, task.rtol
        self._X = task.X
        self._b_norm = start.residual_norm if start.r is task.b else task.B.norm(task.b)
        self._solved = 0.0 if task.settings.hybrid else task.rtol * self._b_norm
        self._quiet, self._residual_norm = 0, math.inf
        self._recent: deque[tuple[float, float]] = deque(maxlen=STEADY_STEPS)

    def at_start(self, start: Start) -> StopReason | None:
        """Return the reason to take no step at all, if there is one."""
        if self._settings.max_iterations == 0:
            return StopReason.MAX_ITERATIONS
        return self.from_residual(start.residual_norm)

    def after_step(self, k: int, previous: Array, cycle: Recurrence) -> StopReason | None:
        """Return the reason to stop after step `k`, which moved x from `previous`."""
        if reason := self.from_residual(cycle.residual_norm):
            return reason
        if self._settings.hybrid and self._rtol and self._settled(previous, cycle):
            return StopReason.SETTLED
        return StopReason.MAX_ITERATIONS if k == self._settings.max_iterations else None

    def from_residual(self, residual_norm: float) -> StopReason | None:
        """Return the reason to stop at a residual of this norm, if there is one."""
        if residual_norm <= self._solved:
            return StopReason.CONVERGED
        noise_norm = None if self._settings.hybrid else self._settings.noise_norm
        if noise_norm is not None and residual_norm <= SAFETY * noise_norm:
            return StopReason.DISCREPANCY
        return None

    def _settled(self, previous: Array, cycle: Recurrence) -> bool:
        x, X = cycle.x, self._X
        change = combine(1.0, x, -1.0, previous)
        moved, size = (math.sqrt(v.real) for v in numbers(X.inner(change, change), X.inner(x, x)))
        if not 1e-10 < size < 1e15:  # The squares may have left the range of float32.
            moved, size = X.norm(change), X.norm(x)
        rtol, waiting, now = self._rtol, False, cycle.residual_norm
        if isinstance(self._settings.regularization, str):
            # A rule that still says λ = 0 has not found the noise yet, however slow the progress.
            waiting = cycle.regularization == 0 or now < (1 - FALLING) * self._residual_norm
            if self._settings.rtol is None:
                if self._steady(cycle):
                    return True
                rtol = min(rtol, max(DRIFT_OF_RESIDUAL * now / self._b_norm, epsilon(x) ** 0.625))
        self._residual_norm = now
        self._quiet = self._quiet + 1 if moved <= rtol * size and not waiting else 0
        return self._quiet >= QUIET_STEPS

    def _steady(self, cycle: Recurrence) -> bool:
        self._recent.append(now := (cycle.regularization, cycle.residual_norm))
        allowed = np.multiply((STEADY_PARAMETER, STEADY_RESIDUAL), now)
        return len(self._recent) == STEADY_STEPS and all(np.ptp(self._recent, axis=0) < allowed)


class Confirmation:
    """Checks the end that a recurrence claims, where a window or 16 bits may have misled it."""

    def __init__(self, task: Task, x: Array) -> None:
        self._task, self._rounded = (
            task,
            task.settings.storage == "half" and not task.settings.hybrid,
        )
        self._start = x if self._rounded else None

    def of_breakdown(self, reason: StopReason, x: Array) -> bool:
        """Say whether a cycle that has led to `x` ends the solve. If not, a fresh one must."""
        task, settings = self._task, self._task.settings
        if settings.window is not None and settings.preconditioner is not None:
            return False  # A window forgets what a changing M needs.
        if not self._rounded or reason not in (StopReason.CONVERGED, StopReason.BREAKDOWN):
            return True
        move, self._start = task.X.norm(combine(1.0, x, -1.0, self._start)), x
        return HALF_ACCURACY * move <= max(task.rtol, epsilon(x)) * task.X.norm(x)

    def of_stop(
        self, claim: StopReason | None, k: int, cycle: Recurrence, stopping: Stopping
    ) -> StopReason | None:
        """Return the reason to stop that the true residual gives, which `cycle` then reports."""
        if not (claim and self._rounded):
            return claim
        cycle.residual_norm, self._start = self._task.start_at(cycle.x).residual_norm, cycle.x
        is_last = k == self._task.settings.max_iterations
        return stopping.from_residual(cycle.residual_norm) or (
            StopReason.MAX_ITERATIONS if is_last else None
        )
