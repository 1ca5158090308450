"""From a `Term`, as the user states it, to a penalty in the units and the library of a solve."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.vectors import scale
from ...errors import InputValueError
from ...operators.gradient import Gradient
from ...operators.protocol import (
    ComplexResultError,
    Operator,
    Products,
    as_matrix,
    identity,
    shapes_of,
    times,
    with_scaled_rows,
)
from ...operators.wavelet import Wavelet
from ..health import require_finite
from ..settings import penalty_operator
from ..task import Task
from .groups import Groups
from .own_maps import OwnMap
from .penalties import Differences, General, Orthonormal, Penalty
from .terms import Term

#: Lᴴ L is the identity if it changes no entry of a probe by more than so many roundings.
ROUNDINGS = 100


def penalty_for(term: Term, share: float, task: Task, unit: float) -> Penalty:
    """Return `share` times the term, as a function of x / `unit`."""
    like, n = task.b, task.A.shape[1]
    L = penalty_operator(term.L, like, n)
    shape = task.scene_shape if L is None else shapes_of(as_matrix(term.L, "penalty"))[0]
    shape = tuple(map(int, shape))
    groups = Groups(shape, term.axes_in(shape))
    w = np.ones(1) if term.weights is None else groups.weights(term.weights)
    kind, gain = Penalty, unit * (float(w.max()) or 1.0)
    w = w / (w.max() or 1.0)
    if w.size > groups.count or (term.prox is not None and w.min() < 1):
        rows = arrays.to_like(w, abs(like[:1]))
        L = with_scaled_rows(L or Products((n, n), identity, identity), rows)
        kind, w = General, np.ones(1)
    elif type(term.L) is Gradient and groups.axes == (0,):
        kind = Differences
    elif L is not None:
        norm = 1.0 if type(term.L) is Wavelet else _orthogonal_norm(L, task)
        kind, gain = Orthonormal if norm else General, gain * (norm or 1.0)
        L = L if norm in (0, 1) else times(1 / norm, L)
    if term.prox is not None:
        penalty = kind(1.0, groups, share, L=L, own=OwnMap(term.prox, shape, gain))  # type: ignore[arg-type]
    else:
        size = share * gain**term.p
        factors = size * float(w[0]) if w.size == 1 else size * w**term.p
        penalty = kind(term.p, groups, factors, L=L)  # type: ignore[arg-type]
    if term.center is None:
        return penalty
    return replace(penalty, offset=penalty.forward(scale(1 / unit, _center(term.center, task))))


def _orthogonal_norm(L: Operator, task: Task) -> float:
    """Return σ if L is σ times an orthonormal transform, and else 0."""
    if L.shape[0] != L.shape[1]:
        return 0.0
    rng, allowed = np.random.default_rng(0), ROUNDINGS * task.accuracy
    v = arrays.to_like(rng.uniform(1, 2, L.shape[1]) * rng.choice([-1, 1], L.shape[1]), task.b)
    norm = task.X.norm(Lv := L.matvec(v)) / task.X.norm(v)
    require_finite(norm, "the product with the penalty (matvec)")
    norm, xp = 1.0 if abs(norm - 1) <= allowed / 10 else norm, arrays.namespace(v)
    is_so = norm and float(xp.max(abs(L.rmatvec(Lv / norm) / norm - v))) <= allowed
    return norm if is_so else 0.0


def _center(given: Any, task: Task) -> Array:
    center, n = arrays.as_array(given, "center"), task.A.shape[1]
    if center.ndim and math.prod(center.shape) != n:
        raise InputValueError(
            f"center has shape {tuple(center.shape)} but x has {n} entries; pass a number, or an "
            "array like x"
        )
    if not arrays.all_finite(center):
        raise InputValueError("center contains NaN or infinity; replace those entries")
    if arrays.is_complex(center) and not arrays.is_complex(task.b):
        raise ComplexResultError("center is complex but x is real; pass its real part")
    center = arrays.to_like(center, task.b)
    return arrays.namespace(center).reshape(center, (-1,)) + arrays.zeros(n, task.b)
