"""What follows `Sparse` where the data are fewer than the unknowns.

Its weights favour a sparse x only while steps are being taken. If A is well conditioned, as in
compressed sensing, b is fitted before they can, by an x that is not sparse. On an ill-posed
problem its x is nearly as short in ℓ1 as any that fits as well, and mostly nearer to the truth.
So the x of least ℓ1 norm is sought for some steps, and takes over if it is far shorter.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ... import notices
from ...backend import arrays
from ...backend.arrays import Array
from ...operators.blur import Blur
from ...operators.protocol import Products
from ..driver import Run
from ..objectives.objective import Objective
from ..objectives.proximal import Proximal
from ..objectives.reweighting import Reweighting
from ..objectives.terms import Goal, Term
from ..refinement import SOLVED
from ..result import Iterate, StopReason
from ..task import Figures, Task

#: A residual below this share of ‖b‖ is an exact fit, and is sought again to that share.
EXACT_FIT = 1e-4
#: A sparser x still counts as a fit with this many times the residual.
NEARLY = 3.0
#: The steps of the trial; and by what factor its x must be shorter.
TRIAL_STEPS, SHORTER = 40, 1.25
#: It ends after so many, unless x is shorter by this factor.
GLANCE_STEPS, PROMISING = 10, 1.17
#: An A that is fitted in so few steps may be a projection, with fewer data than it has rows.
PROJECTION_STEPS = 3
#: The tolerance of the search. The noise leaves x less certain than that.
RTOL = 1e-3


def seek_sparsest(run: Run, task: Task) -> None:
    """Go on to the x of least ‖x‖ₚ that fits as well as that of `run`, if that is far sparser."""
    settings, xp, first = task.settings, arrays.namespace(task.b), run.x
    if run.reason not in (*SOLVED, StopReason.DISCREPANCY) or not run.steps:
        return
    least, reached = EXACT_FIT * task.B.norm(task.b), run.steps[-1].residual_norm
    # A mask that is part of A leaves zeros in b. And a blur, which `deblur` may have weighted, is
    # wide only by its margins.
    is_blur = type(task.given) in (Blur, Products)
    data, blurs = task.B.total(np.array([int(xp.count_nonzero(task.b)), is_blur]))
    is_wide = data < task.A.shape[1] or len(run.steps) <= PROJECTION_STEPS
    if not is_wide or (blurs and (reached > least or data >= task.A.shape[1])):
        return
    lam, has_penalty = run.steps[-1].regularization, settings.penalty is not None
    M: Any = settings.preconditioner
    target, p = settings.noise_norm or max(reached, least), max(float(M.p), 0.1)
    is_exact = reached <= least and data < task.A.shape[1] and not has_penalty
    p, trial = (p, 0) if is_exact else (1.0, TRIAL_STEPS)

    def shortening(x: Array) -> float:
        return float(xp.sum(abs(first) ** p) / xp.sum(abs(x) ** p))

    def ends_trial(it: Iterate) -> bool:
        is_vain = it.iteration == GLANCE_STEPS and shortening(xp.reshape(it.x, (-1,))) < PROMISING
        return is_vain or it.iteration == trial

    task = task.with_settings(
        regularization="discrepancy",
        noise_norm=target,
        max_iterations=trial + max(settings.max_iterations - len(run.steps), 1),
        callback=ends_trial,
    ).restated(rtol=RTOL, figures=lambda it: Figures(it.residual_norm, lam))
    stage = (Proximal if p == 1 else Reweighting)(
        Objective.of(task, Goal((Term(p=p),))), run.reason
    )

    if trial:
        found = Run(task).drive(stage)
        if found.reason is StopReason.NO_DISCREPANCY or not shortening(found.x) > SHORTER:
            return
        stage.reason = None
    if not has_penalty:  # The search would drop it.
        run.go_on(
            lambda _: stage,
            task,
            lambda x, _: shortening(x) < 1 or task.start_at(x).residual_norm > NEARLY * target,
        )
    if has_penalty or (run.x is first and run.reason is StopReason.MAX_ITERATIONS):
        notices.warn(
            "Sparse has fitted b before it could make x sparse, and a far sparser x fits too; use "
            "flexkrylov.minimize, or more steps and no penalty",
            UserWarning,
        )
