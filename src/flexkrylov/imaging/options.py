"""The choices that `deblur` offers, checked once and passed down whole."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .. import checks
from ..errors import InputValueError
from ..operators.blur import BOUNDARIES
from ..preconditioners import Preconditioner
from ..solvers.methods import SOLVERS
from ..solvers.rules import RULES
from ..solvers.settings import Settings

ALGORITHMS = ("splitting", "krylov")
PRIORS = ("wavelet", "sparse", "none")
QUALITY_NAMES = ("fast", "balanced", "best")
MAX_STRENGTH = 100.0

#: Takes a scene and the standard deviation of its noise, and returns it without that noise.
Denoiser = Callable[[Any, float], Any]


@dataclass(frozen=True)
class Options:
    """The keywords of `deblur` that bear on the picture; it documents them."""

    noise: float | None = None
    prior: str | Denoiser = "wavelet"
    boundary: str = "unknown"
    quality: str = "balanced"
    method: str = "faflsqr"
    regularization: Any = None
    nonnegative: bool | None = None
    p: float = 1.0
    gain: float | None = None
    saturation: float | None = None
    psf_error: float | None = None
    linear_light: bool = False
    max_iterations: int | None = None
    background: float | None = None
    algorithm: str = "splitting"
    preconditioner: Preconditioner | None = None
    strength: float = 1.0
    steady: bool = False
    #: Not a keyword: the memory plan sets it, where the full recurrence does not fit.
    window: int | None = None

    def __post_init__(self) -> None:
        checks.choice("algorithm", self.algorithm, ALGORITHMS)
        if not callable(self.prior):
            checks.choice("prior", self.prior, PRIORS)
        strength = checks.nonnegative_number("strength", self.strength)
        if not 1 / MAX_STRENGTH <= strength <= MAX_STRENGTH:
            raise InputValueError(
                f"strength is {self.strength!r}; pass a factor from 0.01 to 100, such as 0.5 or 2"
            )
        object.__setattr__(self, "strength", strength)
        checks.choice("boundary", self.boundary, BOUNDARIES)
        checks.choice("quality", self.quality, QUALITY_NAMES)
        checks.choice("method", self.method, SOLVERS)
        for name in ("noise", "gain", "psf_error", "p"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, checks.nonnegative_number(name, value))
        if self.saturation is not None and not float(self.saturation) > -float("inf"):
            raise InputValueError(
                f"saturation is {self.saturation!r}; pass a pixel value, or infinity"
            )
        if self.background is not None:
            object.__setattr__(
                self, "background", checks.finite_number("background", self.background)
            )
        if self.max_iterations is not None:
            checks.whole_number("max_iterations", self.max_iterations, 0)
        self._check_combinations()

    def _check_combinations(self) -> None:
        if callable(self.prior) and not self.splits:
            raise InputValueError(
                "a denoiser as the prior is for the splitting; leave out algorithm and "
                "regularization"
            )
        if self.strength != 1 and self.regularization is not None:
            raise InputValueError("strength and regularization both say how far to go; pass one")
        if self.preconditioner is not None:
            Settings(preconditioner=self.preconditioner)
            if self.algorithm != "krylov":
                raise InputValueError("preconditioner is for algorithm='krylov'; pass that too")
        if self.p > 2 or (self.p != 1 and self.prior != "sparse"):
            raise InputValueError(
                f"p is {self.p!r}; pass an exponent from 0 to 2, with prior='sparse'"
            )
        if isinstance(self.regularization, str):
            checks.choice("regularization", self.regularization, RULES)
        elif self.regularization is not None and not callable(self.regularization):
            checks.nonnegative_number("regularization", self.regularization)
        if self.regularization is not None and self.method not in ("faflsqr", "flsqr"):
            raise InputValueError(
                f"{self.method} cannot honour regularization; use faflsqr or flsqr"
            )
        if self.nonnegative and self.method == "faflsmr" and not self.splits:
            raise InputValueError("faflsmr cannot honour nonnegative with this prior; use faflsqr")

    @property
    def splits(self) -> bool:
        """Whether the splitting is used. The other priors and a hybrid rule are Krylov solves."""
        splitting = self.algorithm == "splitting"
        return splitting and self.prior not in ("sparse", "none") and self.regularization is None
