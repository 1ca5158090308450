"""Changes of variables under which the proximal loop's one step size serves all of x."""

from __future__ import annotations

from dataclasses import replace

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.vectors import copied
from ...operators.protocol import Products, with_scaled_rows
from ..optimality import Columns
from .objective import Objective
from .penalties import Orthonormal, Penalty

#: Columns that differ are brought within this factor, by so many probes of their norms.
ALIKE, PROBES = 1.5, 32


def in_coefficients(objective: Objective) -> Objective:
    """Return the objective as a function of L x, if it has one term, whose L is orthonormal."""
    task, (term, *others) = objective.task, objective.terms
    if others or type(term) is not Orthonormal or task.settings.bounds is not None:
        return objective
    A, x0 = task.A, task.settings.x0
    AL = Products(
        A.shape, lambda y: A.matvec(term.adjoint(y)), lambda u: term.L.matvec(A.rmatvec(u))
    )
    task = task.with_settings(x0=None if x0 is None else term.forward(x0))
    task = task.restated(lambda y: copied(term.adjoint(y)), A=AL, given=None)
    plain = Penalty(term.p, term.groups, term.factors, term.offset, own=term.own)
    return replace(objective, task=task, terms=(plain,))


def on_scaled_columns(objective: Objective, x: Array) -> Objective | None:
    """Return the objective for x / S, from `x`, if the columns of A differ greatly in size."""
    task, terms, xp = objective.task, objective.terms, arrays.namespace(x)
    if not all(type(t) is Penalty and t.groups.size == 1 and not t.own for t in terms):
        return None
    A = task.A if task.weights is None else with_scaled_rows(task.A, task.weights)
    columns = Columns(task, A.rmatvec)
    if not float(xp.max(columns.scales())) > 1:
        return None
    S = columns.scales(ALIKE, PROBES)
    S = xp.where(1 / task.accuracy > S, S, 1 / task.accuracy)
    scaled = (
        replace(t, factors=t.factors * S**t.p, offset=None if t.offset is None else t.offset / S)
        for t in terms
    )
    task = task.with_settings(x0=x).with_scaled_columns(S)
    return replace(objective, task=task, terms=tuple(scaled))
