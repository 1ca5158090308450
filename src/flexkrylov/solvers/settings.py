"""The keywords that all solvers share, and their checks."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, TypedDict, TypeVar

import numpy as np

from .. import checks
from ..backend import autodiff
from ..backend.arrays import Array, is_foreign, to_host
from ..backend.basis import ORTHOGONALIZATIONS, STORAGES, Storage
from ..backend.ranks import checking
from ..errors import InputTypeError, InputValueError
from ..operators.protocol import Operator, as_operator
from ..preconditioners import Fixed
from ..preconditioners.protocol import Preconditioner
from .result import Iterate, Result

#: Takes a `ProjectedProblem`, and returns λ.
Rule = Callable[[Any], float]
F = TypeVar("F", bound=Callable[..., Result])


class Keywords(TypedDict, total=False):
    """The keywords of a solver; `faflsqr` documents them."""

    x0: Array
    preconditioner: Preconditioner | None
    noise_norm: float | Sequence[float] | None
    regularization: float | str | Rule | None
    penalty: Any
    max_iterations: int
    rtol: float | None
    window: int | None
    restart: int | None
    nonnegative: bool
    bounds: tuple[Any, Any] | None
    orthogonalization: str
    callback: Callable[[Iterate], object] | None
    comm: Any
    storage: str
    parameters: Sequence[Array] | None


@dataclass
class Settings:
    """`Keywords`, checked and with their defaults."""

    x0: Array = None
    preconditioner: Preconditioner | None = None
    #: A list, until the right-hand sides are taken one by one.
    noise_norm: Any = None
    regularization: float | str | Rule | None = None
    penalty: Any = None
    max_iterations: int = 100
    rtol: float | None = None
    window: int | None = None
    restart: int | None = None
    nonnegative: bool = False
    orthogonalization: str = "block"
    callback: Callable[[Iterate], object] | None = None
    bounds: tuple[Any, Any] | None = None
    comm: Any = None
    storage: str = "full"
    parameters: Any = None
    #: The numbers that need a gradient, as they were given, by their keywords.
    traced: dict[str, Array] = field(default_factory=dict)
    #: As in `Storage`; all the cycles of a solve share it.
    losses: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.max_iterations = checks.whole_number("max_iterations", self.max_iterations, 0)
        for name in ("window", "restart"):
            if (value := getattr(self, name)) is not None:
                setattr(self, name, checks.whole_number(name, value, 1))
        for name in ("regularization", "noise_norm"):
            if autodiff.needs_gradient(value := getattr(self, name)):
                self.traced = self.traced | {name: value}
                setattr(self, name, autodiff.detached(value))
        self._check_parameters()
        self._check_tolerances()
        checks.choice("orthogonalization", self.orthogonalization, ORTHOGONALIZATIONS)
        checks.choice("storage", self.storage, STORAGES)
        if self.nonnegative not in (True, False):
            raise InputTypeError(f"nonnegative is {self.nonnegative!r}; pass True or False")
        if hasattr(self.bounds, "lb"):  # SciPy's `Bounds`, which makes a number an array of one.
            self.bounds = (self.bounds.lb.squeeze(), self.bounds.ub.squeeze())  # type: ignore[union-attr]
        if self.bounds is not None and (
            not hasattr(self.bounds, "__len__") or len(self.bounds) != 2
        ):
            raise InputTypeError(
                f"bounds is {self.bounds!r}; pass (low, high), each a number, an array or None"
            )
        self._check_functions()
        self._check_combinations()

    def changed(self, **changes: Any) -> Settings:
        """Return a copy with `changes`, which are not checked."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def _check_tolerances(self) -> None:
        if self.rtol is not None:
            self.rtol = checks.nonnegative_number("rtol", autodiff.detached(self.rtol))
        if (noise := autodiff.detached(self.noise_norm)) is not None:
            each = to_host(noise).tolist() if np.ndim(noise) == 1 else [noise]
            each = [checks.nonnegative_number("noise_norm", delta) for delta in each]
            self.noise_norm = each[0] if len(each) == 1 else each

    def _check_parameters(self) -> None:
        given = () if self.parameters is None else self.parameters
        self.parameters = [given] if hasattr(given, "shape") else given
        if isinstance(self.parameters, Iterable):
            self.parameters = list(self.parameters)
        if not isinstance(self.parameters, list) or not all(map(is_foreign, self.parameters)):
            raise InputTypeError(
                f"parameters is a {type(given).__name__}; pass a list of PyTorch's or JAX's tensors"
            )

    def _check_functions(self) -> None:
        if self.preconditioner is not None and not callable(self.preconditioner):
            raise InputTypeError(
                f"preconditioner is a {type(self.preconditioner).__name__}; pass a function "
                "f(x, k), or wrap a constant in flexkrylov.preconditioners.Fixed"
            )
        if isinstance(self.preconditioner, type):
            name = self.preconditioner.__name__
            raise InputTypeError(
                f"preconditioner is the class {name}; pass an instance, {name}(...)"
            )
        if self.callback is not None and not callable(self.callback):
            raise InputTypeError(f"callback is {self.callback!r}; pass a function of one argument")
        if not isinstance(self.regularization, str | None) and not callable(self.regularization):
            self.regularization = checks.nonnegative_number("regularization", self.regularization)

    def _check_combinations(self) -> None:
        if self.penalty is not None and not self.hybrid:
            raise InputValueError(
                "penalty has no effect without regularization; pass a λ or a rule too"
            )
        if self.window is not None and self.hybrid:
            reason = "re-solves over all the earlier vectors, which window discards"
            if self.penalty is not None:
                raise InputValueError(f"a penalty {reason}; bound the memory with restart instead")
            if not isinstance(self.regularization, float):
                raise InputValueError(
                    f"a regularization rule {reason}; pass a number as regularization, "
                    "or bound the memory with restart instead"
                )

    @classmethod
    def parse(cls, method: str, keywords: Keywords, refused: dict[str, str]) -> Settings:
        """Check the `keywords` given to `method`; `refused` maps those it lacks to the reason."""
        with checking(keywords.get("comm")):
            known = list(Keywords.__annotations__)
            for name, value in keywords.items():
                if name not in known:
                    raise InputTypeError(
                        f"{method} has no keyword {name!r}; it takes {', '.join(known)}"
                    )
                if name in refused and value is not None and value is not False:
                    raise InputValueError(
                        f"{method} cannot honour {name}: {refused[name]}; use faflsqr"
                    )
            return cls(**keywords)

    @property
    def hybrid(self) -> bool:
        """Whether the projected problem is regularised."""
        return self.regularization is not None

    @property
    def has_operator_penalty(self) -> bool:
        """Whether the penalty is an L, and not a function that gives J_k."""
        L = self.penalty
        return L is not None and (hasattr(L, "matvec") or not callable(L))

    @property
    def has_constant_m(self) -> bool:
        """Whether M is known to be the same at every step. Bounds bring an M of their own."""
        return isinstance(self.preconditioner, Fixed | None) and self.bounds is None

    @property
    def forgets(self) -> bool:
        """Whether a window drops vectors that still matter, as they do once M changes."""
        changing = self.preconditioner is not None or self.bounds is not None
        return self.window is not None and changing

    @property
    def bases(self) -> Storage:
        """How to keep the bases."""
        steps = min(self.max_iterations, self.restart or self.max_iterations)
        return Storage(
            self.window, steps + 1, self.orthogonalization, self.storage == "half", self.losses
        )


def penalty_operator(L: Any, like: Array, length: int, name: str = "penalty") -> Operator | None:
    """Return a user's L as an operator on an x of `length`; None stands for the identity."""
    if L is not None and (L := as_operator(L, like, name)).shape[1] != length:
        raise InputValueError(
            f"{name} has shape {L.shape} but x has {length} entries; pass an operator with as many "
            "columns as A (for a Blur, one on its scene_shape)"
        )
    return L  # type: ignore[no-any-return]


def with_keywords(*refused: str) -> Callable[[F], F]:
    """Show a solver's keywords, but for those `refused`, in its signature and so in `help`."""

    def show(solver: F) -> F:
        signature = inspect.signature(solver)
        keywords = (
            inspect.Parameter(f.name, inspect.Parameter.KEYWORD_ONLY, default=f.default)
            for f in fields(Settings)
            if f.name in Keywords.__annotations__ and f.name not in refused
        )
        own = [p.replace(annotation=p.empty) for p in signature.parameters.values()][:-1]
        solver.__signature__ = signature.replace(parameters=[*own, *keywords])  # type: ignore[attr-defined]
        return solver

    return show
