"""What every public solver does around its loop: columns, ranks, the route, and gradients."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace

import numpy as np

from ... import notices
from ...backend import autodiff, devices, pool
from ...backend.ranks import Distributed, RankStopped, checking
from ...backend.spaces import LOCAL, Space
from ...operators.protocol import ComplexResultError
from ..driver import Run
from ..objectives.terms import Goal
from ..result import Result, StopReason
from . import columns, gradients, inputs
from .routes import Request, Solver, route_of

#: What needs a gradient and can have it, by the names under which it is detached.
DIFFERENTIABLE = r"(the result of )?(A|b|x0|penalty|regularization)(\.r?matvec)?"


def solve(asked: Solver | Goal, call: inputs.Call) -> Result:
    """Check the problem, and solve it as it is `asked`."""
    with checking(call.settings.comm):
        several = columns.split(asked, call)
    if several:
        with devices.current(call.b), np.errstate(all="ignore"):
            return columns.solve_all(solve, several)
    count = inputs.ProductCount()
    with _space(call) as space, autodiff.noting() as dropped:
        # An operator with no dtype shows at its first product that it is complex. The other
        # ranks would not start again.
        for is_complex in (False, True):
            with (
                nullcontext() if is_complex or space is not LOCAL else suppress(ComplexResultError)
            ):
                task = inputs.prepare(call, space, count, complex_valued=is_complex)
                request, run = Request(task, asked), Run(task)
                route = route_of(request)
                run.drive(route.begin(run, request))
                try:
                    for follow in route.then:
                        follow(run, request)
                except RankStopped:
                    run.reason = StopReason.CALLBACK
                break
        result = run.result(count.total)
    return _with_gradients(result, request, call, list(dropped))


@contextmanager
def _space(call: inputs.Call) -> Iterator[Space]:
    """Yield the space of b, with all that a solve runs in."""
    space = LOCAL if call.settings.comm is None else Distributed(call.settings.comm)
    session = space.session() if isinstance(space, Distributed) else nullcontext()
    # The recurrences look for NaN themselves, and name its source.
    with session, devices.current(call.b), pool.recycling(), np.errstate(all="ignore"):
        yield space


def _with_gradients(
    result: Result, request: Request, call: inputs.Call, dropped: list[str]
) -> Result:
    """Return `result` with the gradients that it has, and warn of those that it lacks."""
    settings, asked, x = call.settings, request.asked, None
    wanted = [*dropped, *settings.traced]
    if not (wanted or any(map(autodiff.needs_gradient, settings.parameters))):
        return result
    if isinstance(asked, Solver) and settings.comm is None:
        with devices.current(call.b):
            x = gradients.attached(asked, request.task, result, call)
    has_some = x is not None
    if lost := [name for name in wanted if not (has_some and re.fullmatch(DIFFERENTIABLE, name))]:
        notices.warn(
            f"this solve passes no gradient on to {', '.join(lost)}. One does that has converged, "
            "with a fixed λ or none, no bounds and no changing preconditioner: to A, b, x0, λ and "
            "the penalty. Detach the data to say that none is wanted",
            UserWarning,
        )
    elif not has_some:
        notices.warn("this solve passes no gradient on to its parameters", UserWarning)
    return replace(result, x=x) if has_some else result
