"""What follows `Sparse` where the data are fewer than the unknowns.

Its weights favour a sparse x only while steps are being taken. If A is well conditioned, as in
compressed sensing, b is fitted before they can, by an x that is not sparse. On an ill-posed
problem its x is nearly as short in ℓ1 as any that fits as well, and mostly nearer to the truth.
So the x of least ℓ1 norm is sought for some steps, and takes over if it is far shorter.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array
from ..driver import Run, Stage
from ..objectives.objective import Objective
from ..objectives.proximal import Proximal
from ..objectives.reweighting import Reweighting
from ..objectives.terms import Goal, Term
from ..refinement import SOLVED
from ..result import StopReason
from ..task import Figures, Task

#: A residual below this share of ‖b‖ is an exact fit, and is sought again to that share.
EXACT_FIT = 1e-4
#: A sparser x still counts as a fit with this many times the residual.
NEARLY = 3.0
#: The steps of the trial; and by what factor its x must be shorter.
TRIAL_STEPS, SHORTER = 40, 1.25
#: The tolerance of the search. The noise leaves x less certain than that.
RTOL = 1e-3


def seek_sparsest(run: Run, task: Task) -> None:
    """Go on to the x of least ‖x‖ₚ that fits as well as that of `run`, if that is far sparser."""
    settings, xp = task.settings, arrays.namespace(task.b)
    if run.reason not in (*SOLVED, StopReason.DISCREPANCY) or not run.steps:
        return
    # A mask that is part of A leaves zeros in b.
    if task.B.total(np.array(int(xp.count_nonzero(task.b)))) >= task.A.shape[1]:
        return
    least, reached = EXACT_FIT * task.B.norm(task.b), run.steps[-1].residual_norm
    target, M = settings.noise_norm or max(reached, least), settings.preconditioner
    p = max(float(M.p), 0.1) if reached <= least else 1.0  # type: ignore[union-attr]
    task = task.with_settings(regularization="discrepancy", noise_norm=target, callback=None)
    task = task.restated(rtol=RTOL, figures=lambda it: Figures(it.residual_norm, 0.0))

    def begin(task: Task) -> Stage:
        kind: Any = Proximal if p == 1 else Reweighting
        return kind(Objective.of(task, Goal((Term(p=p),))), run.reason)  # type: ignore[no-any-return]

    def is_worse(x: Array, other: Array, factor: float = 1.0) -> bool:
        new, old = (float(xp.sum(abs(v) ** p)) for v in (x, other))
        return factor * new > old or task.start_at(x).residual_norm > NEARLY * target

    if reached > least:
        brief = task.with_settings(max_iterations=TRIAL_STEPS)
        if is_worse(trial := Run(brief).drive(begin(brief)).x, run.x, SHORTER):
            return
        task = task.with_settings(x0=trial)
    run.go_on(begin, task, is_worse)
