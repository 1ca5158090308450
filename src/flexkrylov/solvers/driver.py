"""The one loop that drives every method, and the record that it keeps."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ..backend import arrays
from ..backend.arrays import Array
from ..backend.ranks import RankStopped
from ..backend.vectors import copied
from .result import Iterate, Result, StopReason
from .task import Figures, Task


class Stage(Protocol):
    """A method at work on a task. Most solves have one stage."""

    task: Task
    #: The method, in words.
    name: str
    #: Why it has ended; None until then.
    reason: StopReason | None

    @property
    def x(self) -> Array:
        """The answer so far."""

    def step(self) -> Figures | None:
        """Take a step and return its figures; or None if none could be taken."""


class Run:
    """A solve, over all its stages, in the terms of the user's problem."""

    def __init__(self, task: Task) -> None:
        self._task, self._x = task, None
        self._stage: Stage | None = None
        self.reason = StopReason.MAX_ITERATIONS
        self.steps: list[Figures] = []
        self.methods: list[str] = []
        self.gap: float | None = None

    @property
    def x(self) -> Array:
        """The answer so far, as a vector."""
        return self._stage.task.x_for_user(self._stage.x) if self._stage else self._x

    def drive(self, stage: Stage) -> Run:
        """Take the steps of `stage`, until it or a callback ends it."""
        self._stage, stopped, callback = stage, False, self._task.settings.callback
        self.methods.append(stage.name)
        try:
            while stage.reason is None and not stopped:
                if figures := stage.step():
                    self.steps.append(figures := stage.task.figures_for_user(figures))
                    if callback:
                        stopped = _is_true(
                            callback(Iterate(len(self.steps), self._shaped(), *figures[:2]))
                        )
        except RankStopped:  # By another rank's callback.
            stopped = True
        goes_on = stage.reason in (None, StopReason.MAX_ITERATIONS)
        self.reason = StopReason.CALLBACK if stopped and goes_on else stage.reason  # type: ignore[assignment]
        self._x, self._stage, self.gap = self.x, None, getattr(stage, "gap", None)
        return self

    def go_on(
        self, begin: Callable[[Task], Stage], task: Task, is_worse: Callable[[Array, Array], bool]
    ) -> None:
        """Drive another stage with the steps that are left.

        If its x `is_worse` than the one in hand, the answer and its figures stay as they were.
        """
        before, gap, done = self._x, self.gap, len(self.steps)
        if (left := self._task.settings.max_iterations - done) <= 0:
            self.reason = StopReason.MAX_ITERATIONS
            return
        self.drive(begin(task.with_settings(max_iterations=left)))
        if self.reason is not StopReason.CALLBACK and is_worse(self._x, before):
            self._x, self.gap = before, gap
            self.methods[-1] += " (whose x was not kept)"
            if done:
                self.steps[done:] = [self.steps[done - 1]] * (len(self.steps) - done)

    def result(self, products: int = 0) -> Result:
        """Return the result."""
        objectives = [step.objective for step in self.steps if step.objective is not None]
        return Result(
            self._shaped(),
            len(self.steps),
            self.reason,
            np.array([step.residual_norm for step in self.steps]),
            np.array([step.regularization for step in self.steps]),
            np.array(objectives),
            max(self._task.settings.losses, default=None),
            ", then ".join(self.methods),
            products,
            self.gap if objectives else None,
        )

    def _shaped(self) -> Array:
        return arrays.namespace(x := self.x).reshape(copied(x), self._task.shape)


def _is_true(answer: object) -> bool:
    """Say whether `answer` is True, of any library; a count or a list is not."""
    return answer is True or ("bool" in str(getattr(answer, "dtype", "")) and bool(answer))
