"""Whether an x solves a least-squares problem, judged by its true residual r and gradient Aᴴ r.

A recurrence tests ‖Aᴴ r‖ against ‖A‖ ‖r‖, from its own estimates. That misses a column which is far
smaller than the others. Here each column a_j is held to its own norm, so no unit matters:

    |a_jᴴ r| ≤ ‖a_j‖ (tolerance ‖r‖ + rounding).

The norms come from products of Aᴴ with random vectors, so A may be any operator, on any ranks.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from ..backend import arrays
from ..backend.arrays import Array
from ..backend.vectors import at_most, scale
from .task import Start, Task

#: A claim may miss its tolerance by this factor, and a product be off by so many roundings.
SLACK, ROUNDINGS = 10.0, 10.0
#: Few probes can make a norm look far too small, but hardly too large. So the test is tried after
#: each of these many, and the first pass ends it.
PROBES = (2, 3, 4, 12)
#: A column is only the operator's rounding, as an FFT's zero is, unless it is this many times that.
ABOVE_ROUNDING = 100.0
#: So many products are repeated to measure that rounding.
REPEATS = 4
#: Columns within this factor of the largest are not scaled.
ALIKE = 10.0


def probes(task: Task) -> Iterator[Array]:
    """Yield vectors like b of independent entries, with a mean of 0 and a variance near 1."""
    rng = np.random.default_rng(task.B.rank)
    while True:
        values = rng.random(task.b.shape[0], np.float32)
        values *= 3.5
        values -= 1.75
        yield arrays.to_like(values, task.b)


class Columns:
    """The norms of the columns of A, as far as they have been probed."""

    def __init__(self, task: Task, adjoint: Callable[[Array], Array] | None = None) -> None:
        self._adjoint, self._probes = adjoint or task.A.rmatvec, probes(task)
        self._sum: Array = 0.0
        self._count = 0
        #: What rounding adds to each entry of Aᴴ u, for entries of u near 1, once it is measured.
        self.rounding: Array = 0.0

    def norms(self, count: int = PROBES[-1]) -> Array:
        """Return the estimate from at least `count` probes. A square might leave the dtype."""
        for _ in range(self._count, count):
            self._sum, self._count = (
                self._sum + abs(self._adjoint(next(self._probes))),
                self._count + 1,
            )
        return self._sum * (math.sqrt(math.pi / 2) / self._count)

    def measure_rounding(self) -> None:
        """Make some products twice, in ways that are rounded differently."""
        if isinstance(self.rounding, float):
            for u in (next(self._probes) for _ in range(REPEATS)):
                once = scale(0.7, self._adjoint(u))
                self.rounding = self.rounding + abs(self._adjoint(scale(0.7, u)) - once) / REPEATS

    def scales(self, alike: float = ALIKE, count: int = PROBES[-1]) -> Array:
        """Return the powers of 2 that bring the small columns near to the largest."""
        norms, xp = self.norms(count), arrays.namespace(self._sum)
        lift = xp.max(norms) / alike / norms
        if float(xp.max(lift)) >= 2:
            self.measure_rounding()
        lift = xp.where(norms > ABOVE_ROUNDING * self.rounding, lift, 1.0)
        return 2.0 ** xp.floor(xp.log2(xp.where(lift > 1, lift, 1.0)))


def excess(task: Task, at: Start, columns: Columns, gradient: Array = None) -> float:
    """Return by what factor the test fails at a point: at most 1 if it solves the problem.

    `gradient` stands in for Aᴴ r / ‖r‖, and `columns` are then not those of A.
    """
    xp, size, b_norm = arrays.namespace(at.x), at.residual_norm, task.B.norm(task.b)
    if size <= (SLACK * task.rtol + ROUNDINGS * task.accuracy) * b_norm:
        return 0.0
    own = gradient is None
    gradient = task.A.rmatvec(scale(1 / size, at.r)) if own else gradient
    sizes, room, tolerance = abs(gradient), None, SLACK * task.rtol
    if not own:  # The rounding of A x is then not known.
        tolerance *= max(b_norm / size, 1)
    if task.settings.bounds is not None:  # A bound takes up what would lead across it.
        low, high = task.settings.bounds
        room = xp.where(gradient > 0, high - at.x, at.x - low) / size
        # Steps are then judged by ‖r‖, which changes with the square of the gradient.
        tolerance += math.sqrt(ROUNDINGS * task.accuracy * max(b_norm / size, 1))

    # Beside a heavy penalty, all that the data have to say would be within the tolerance.
    largest = task.data_adjoint and float(xp.max(Columns(task, task.data_adjoint).norms(2)))

    def factor(norms: Array) -> float:
        norms = xp.maximum(norms, sizes)
        of_data = at_most(norms, largest) if largest else norms
        allowed = of_data * (tolerance + ROUNDINGS * task.accuracy * b_norm / size)
        of_x = own * task.accuracy * task.X.norm(norms * abs(at.x)) / size
        allowed = allowed + ROUNDINGS * (of_x * norms + columns.rounding * (of_data / norms))
        left = sizes if room is None else xp.minimum(sizes, room * norms * norms)
        return float(xp.max(xp.where(sizes > 0, left / allowed, 0.0)))

    for count in PROBES:
        if (found := factor(columns.norms(count))) <= 1:
            return found
    columns.measure_rounding()
    return factor(columns.norms())
