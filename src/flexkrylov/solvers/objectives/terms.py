"""An objective as the user states it: a loss, and a sum of terms."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ... import checks
from ...backend import autodiff
from ...errors import InputTypeError, InputValueError

LOSSES = ("squares", "huber", "poisson")
METHODS = ("auto", "subspace", "proximal")


@dataclass(frozen=True, eq=False)
class Term:
    """A term of the penalty of `minimize`: (λ/p) Σ ‖w L (x − center)‖ᵖ, summed over its groups.

    Parameters
    ----------
    L
        Anything that serves as an A; the identity by default.
    p
        The exponent, above 0 and up to 2.
    weights
        w ≥ 0: a number, or an array with an entry for each entry of L x or for each group, or one
        that broadcasts to the shape of L x. 0 leaves an entry free.
    group_axis
        The axis or axes of L x along which entries count by their common length, and so vanish
        together. By default each entry counts by itself, but a `Gradient` is isotropic: pass `()`
        for anisotropic total variation.
    center
        A number, or an array like x: where the term is 0.
    prox
        Makes the term λ h(w L (x − center)), for a convex h of your own. `prox(v, step)` returns
        the z that minimises ½ ‖z − v‖² + step h(z), for a v in the shape of L x; `step` includes λ.
        An object with such a `.prox`, as PyProximal's are, gets a flat v, and is called for h(v).
    """

    L: Any = None
    p: float = 1
    weights: Any = None
    group_axis: int | Sequence[int] | None = None
    center: Any = None
    prox: Any = None

    def __post_init__(self) -> None:
        if autodiff.needs_gradient(self.p):
            object.__setattr__(self, "_traced_p", self.p)
        if not 0 < (p := checks.nonnegative_number("p", autodiff.detached(self.p))) <= 2:
            raise InputValueError(f"p is {self.p!r}; pass an exponent above 0, and up to 2")
        object.__setattr__(self, "p", p)
        if callable(self.L) and not hasattr(self.L, "shape"):
            raise InputTypeError(
                "a penalty is a function; pass a proximal map as Term(prox=f), or an L as a matrix "
                "or by operators.from_functions"
            )
        if self.prox is None:
            return
        if isinstance(self.prox, type) or not callable(getattr(self.prox, "prox", self.prox)):
            raise InputTypeError(
                f"prox is {self.prox!r}; pass a function f(v, step), or an instance with a .prox"
            )
        if p != 1 or self.group_axis is not None:
            raise InputValueError("p and group_axis have no effect beside prox; leave them out")

    def axes_in(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the axes of the groups, in an L x of `shape`."""
        given: Any = self.group_axis
        if given is None:
            return () if self.prox is not None else tuple(getattr(self.L, "group_axes", ()))
        try:
            each = given if isinstance(given, Sequence) else [given]
            return tuple(sorted({range(len(shape))[operator.index(axis)] for axis in each}))
        except (IndexError, TypeError):
            raise InputValueError(
                f"group_axis is {given!r} but L x has shape {shape}; pass one of its axes. "
                "operators.from_functions gives x, or L x, the shape that you state"
            ) from None


@dataclass(frozen=True)
class Goal:
    """What `minimize` is asked for, beside what all solvers are."""

    terms: tuple[Term, ...]
    #: Each term's λ, over the λ of the solve.
    shares: tuple[float, ...] = (1.0,)
    loss: str = "squares"
    huber_scale: float | None = None
    method: str = "auto"

    def __post_init__(self) -> None:
        if checks.choice("loss", self.loss, LOSSES) != "huber" and self.huber_scale is not None:
            raise InputValueError("huber_scale has no effect on this loss; pass loss='huber' too")
        if self.huber_scale is not None:
            threshold = checks.nonnegative_number("huber_scale", self.huber_scale, zero=False)
            object.__setattr__(self, "huber_scale", threshold)
        checks.choice("method", self.method, METHODS)
        if (self.has_prox or self.method == "proximal") and not self.has_proximal_maps:
            raise InputValueError(
                "the proximal loop takes terms with p = 1 or 2; state any other by its own "
                "Term(prox=...), or use method='subspace'"
            )
        if self.has_prox and self.method == "subspace":
            raise InputValueError("the subspace method takes no prox; use method='proximal'")

    @property
    def has_prox(self) -> bool:
        """Whether a term is given by its proximal map."""
        return any(term.prox is not None for term in self.terms)

    @property
    def leaves_choice(self) -> bool:
        """Whether the method is ours to choose, and to change on the way."""
        return self.method == "auto" and not self.has_prox

    @property
    def has_proximal_maps(self) -> bool:
        """Whether that of each term is known."""
        return all(term.p in (1, 2) for term in self.terms)
