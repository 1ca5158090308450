"""Hybrid FaFLSQR and FLSQR: Section 3.4 of Mikušová and Hnětynková, arXiv:2506.19666.

At every step the projected problem is regularised, with a λ_k that a rule may choose:

    x_k = x_0 + Z_k y_k,    y_k = argmin ‖β₁ e₁ − N_k y‖² + λ_k² ‖J_k y‖².
"""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from functools import partial

import numpy as np

from ... import checks
from ...backend.arrays import Array
from ...backend.basis import Basis
from ...backend.spaces import LOCAL
from ..methods.process import Process
from ..methods.recurrence import Method, Precondition, Recurrence
from ..methods.rotations import Rotations
from ..settings import Settings
from ..task import Start, Task
from .damped import Damped
from .penalty import projection_of
from .projected import ProjectedProblem
from .rules import rule_for

#: A rule needs an SVD, which at every step would cost O(k⁴) in all. Beyond this k, where λ has
#: long stopped moving fast, it is asked again only once k has grown by `RENEWAL_GROWTH`.
EVERY_STEP_UNTIL = 128
RENEWAL_GROWTH = 1.05


class Hybrid(Recurrence):
    """x_k = x_0 + Z y_k. Every entry of y changes with λ, so all of Z is kept."""

    def __init__(self, process: type[Process], task: Task, start: Start) -> None:
        super().__init__(task, start)
        self._process = process(task, start)
        assert task.settings.regularization is not None
        self._rule = rule_for(task.settings.regularization, task.settings.noise_norm)
        self._asked_at, self._rows = 0, int(task.B.total(np.array(task.A.shape[0])))
        self._whole_U: Basis | None = None
        self._penalty = projection_of(task.settings.penalty, start.x, task.settings.bases)
        self._x0, self._beta = start.x, start.residual_norm
        self._Z = self._process.Z = task.x_basis()
        self._N = np.zeros((1, 0))
        self._rotations = Rotations(start, None)
        self._memory: dict[str, object] = {}

    def step(self, precondition: Precondition) -> None:
        step = self._process.step(precondition)
        self._rotations.push(step.n)  # It ends the solve if N would lose its full rank.
        column, earlier = np.array(step.n), self._N
        self._N = np.zeros((len(column), len(column) - 1), np.result_type(earlier, column))
        self._N[:-1, :-1], self._N[:, -1] = earlier, column
        J = self._penalty(step.z)
        self._Z.append(step.z)
        rows, noise_norm = self._rows, self.task.settings.noise_norm
        problem = ProjectedProblem(
            self._N, self._beta, rows, noise_norm, J, self._lift, self._memory
        )
        if problem.k <= EVERY_STEP_UNTIL or problem.k >= RENEWAL_GROWTH * self._asked_at:
            # A user's rule gets matrices of its own, which it may overwrite.
            own = callable(self.task.settings.regularization)
            lam = self._rule(
                replace(problem, matrix=self._N.copy(), penalty=copy.copy(J)) if own else problem
            )
            self.regularization = checks.nonnegative_number("the regularization rule's λ", lam)
            self._asked_at = problem.k
        y = problem.solution(self.regularization)
        self.x = self._Z.expand(y, 1.0, self._x0)
        self.residual_norm = math.hypot(*abs(problem.misfit(y)))

    def _lift(self, t: np.ndarray) -> Array:
        U = self._process.U
        if self.task.B is not LOCAL:  # Each rank gathers each u once, and needs no reduction here.
            if self._whole_U is None:
                self._whole_U = self.task.settings.bases.basis(self.task.b, self._rows)
            for j in range(len(self._whole_U), len(U)):
                self._whole_U.append(self.task.B.whole(U[j]))
            U = self._whole_U
        return U.expand(t, 0.0, U[0])


def regularized(process: type[Process], settings: Settings) -> Method:
    """Return the hybrid method on `process` that `settings` ask for."""
    assert settings.regularization is not None
    if settings.window is not None:
        return partial(Damped, process)
    rule_for(settings.regularization, settings.noise_norm)  # Refuses a rule that cannot work.
    return partial(Hybrid, process)
