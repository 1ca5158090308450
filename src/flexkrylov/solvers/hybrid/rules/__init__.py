"""Rules that choose λ for the projected problem. Each has a module, and a line in `RULES`."""

from __future__ import annotations

from collections.abc import Callable

from .... import checks
from ....errors import InputValueError
from ..projected import ProjectedProblem
from . import discrepancy, gcv, lcurve, ncp, upre, wgcv

Rule = Callable[[ProjectedProblem], float]

RULES: dict[str, Rule] = {
    "discrepancy": discrepancy.choose,
    "gcv": gcv.choose,
    "wgcv": wgcv.choose,
    "upre": upre.choose,
    "lcurve": lcurve.choose,
    "ncp": ncp.choose,
}
NEED_NOISE_NORM = ("discrepancy", "upre")


def rule_for(regularization: float | str | Rule, noise_norm: float | None) -> Rule:
    """Turn the `regularization` keyword into a rule."""
    if callable(regularization):
        return regularization
    if not isinstance(regularization, str):
        return lambda problem: regularization
    checks.choice("regularization", regularization, RULES)
    if regularization in NEED_NOISE_NORM and noise_norm is None:
        raise InputValueError(
            f"regularization={regularization!r} needs noise_norm, the norm of the noise in b; "
            "pass it, or choose 'ncp', which does without"
        )
    return RULES[regularization]
