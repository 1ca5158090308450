"""A hybrid solve with a fixed λ and a window: short recurrences, as in damped LSQR."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from ...backend.vectors import combine
from ..health import negligible
from ..methods.process import Process
from ..methods.recurrence import Precondition, Recurrence
from ..result import Breakdown
from ..task import Start, Task


class Damped(Recurrence):
    """Updates x along D = Z G⁻¹, where Gᴴ G = Nᴴ N + λ² I is banded because N is."""

    def __init__(self, process: type[Process], task: Task, start: Start) -> None:
        super().__init__(task, start)
        assert isinstance(task.settings.regularization, float)
        self.regularization = task.settings.regularization
        self._process = process(task, start)
        self._D, self._AD = task.x_basis(), task.b_basis()
        self._r, self._beta = start.r, start.residual_norm
        self._steps = 0
        # Of N, G and f, only what lies inside the window.
        self._columns: deque[np.ndarray] = deque(maxlen=task.settings.window)
        self._G, self._f = np.zeros((0, 0)), np.zeros(0)

    def step(self, precondition: Precondition) -> None:
        step = self._process.step(precondition)
        g, rho, f = self._factor(np.array(step.n))
        d = self._D.expand(-g / rho, 1 / rho, step.z)
        Ad = self._AD.expand(-g / rho, 1 / rho, step.Az)
        del step
        self.x = combine(1.0, self.x, f, d)
        self._r = combine(1.0, self._r, -f, Ad)
        self._D.append(d)
        self._AD.append(Ad)
        self.residual_norm = self.task.B.norm(self._r)

    def _factor(self, n: np.ndarray) -> tuple[np.ndarray, float, complex]:
        """Add a column to G; return it above the diagonal, the diagonal, and f's entry."""
        self._steps += 1
        # A column that is `age` steps older ends `age` rows higher.
        overlaps = [
            np.vdot(column[age - len(n) :], n[:-age])
            for age, column in zip(range(len(self._columns), 0, -1), self._columns, strict=True)
        ]
        g = np.linalg.solve(self._G.conj().T, np.array(overlaps))
        total = np.vdot(n, n).real + self.regularization**2
        square = total - np.vdot(g, g).real
        if negligible(square, total, n):
            raise Breakdown
        rho = math.sqrt(square)
        reaches_top = len(n) > self._steps
        f = ((self._beta * n[0].conjugate() if reaches_top else 0) - np.vdot(g, self._f)) / rho
        self._columns.append(n)
        kept = slice(-len(self._columns), None)
        self._G = np.block([[self._G, g[:, None]], [np.zeros(len(g)), rho]])[kept, kept]
        self._f = np.append(self._f, f)[kept]
        return g, rho, f.item()
