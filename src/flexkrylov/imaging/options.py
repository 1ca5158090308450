"""The choices that `deblur` offers, checked once and passed down whole."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import checks
from ..errors import InputValueError
from ..limits import LIMITS
from ..operators.blur import BOUNDARIES
from ..preconditioners import Preconditioner
from ..solvers.hybrid.rules import RULES
from ..solvers.interface.functions import SOLVERS
from ..solvers.settings import Settings

ALGORITHMS = ("splitting", "krylov", "richardson-lucy")
PRIORS = ("wavelet", "starlet", "sparse", "none")
QUALITY_NAMES = ("fast", "balanced", "best")
MAX_STRENGTH = 100.0

#: Takes a scene and the standard deviation of its noise, and returns it without that noise.
Denoiser = Callable[[Any, float], Any]


@dataclass(frozen=True)
class Options:
    """The keywords of `deblur` that bear on the picture; it documents them."""

    noise: float | None = None
    prior: str | Denoiser | None = None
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
    resolution: Any = None
    #: Not a keyword: whether a map gives the noise's size, and not only how it varies.
    noise_is_mapped: bool = False
    #: Not a keyword: the memory plan sets it, where the full recurrence does not fit.
    window: int | None = None

    def __post_init__(self) -> None:
        checks.choice("algorithm", self.algorithm, ALGORITHMS)
        if self.prior is not None and not callable(self.prior):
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
        if self.resolution is not None:
            object.__setattr__(self, "resolution", _widths(self.resolution))
        self._check_combinations()

    def _check_combinations(self) -> None:
        if self.algorithm == "richardson-lucy" and (
            self.prior not in (None, "none")
            or self.regularization is not None
            or self.strength != 1
        ):
            raise InputValueError(
                "Richardson-Lucy has no prior, regularization or strength; leave them out, and set "
                "its steps with max_iterations (--max-iterations)"
            )
        if (callable(self.prior) or self.prior == "starlet") and not self.splits:
            raise InputValueError(
                f"{'a denoiser' if callable(self.prior) else 'starlet'} as the prior is for the "
                "splitting; leave out algorithm and regularization"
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
        if self.nonnegative and self.method == "faflsmr" and self.way == "krylov":
            raise InputValueError("faflsmr cannot honour nonnegative with this prior; use faflsqr")

    @property
    def way(self) -> str:
        """The algorithm that runs. The other priors and a hybrid rule are Krylov solves."""
        solves = self.prior in ("sparse", "none") or self.regularization is not None
        return "krylov" if self.algorithm == "splitting" and solves else self.algorithm

    @property
    def splits(self) -> bool:
        """Whether that is the splitting."""
        return self.way == "splitting"

    @property
    def stacks(self) -> bool:
        """Whether channels and frames can be restored together."""
        return self.splits and self.prior != "starlet"

    @property
    def step_limit(self) -> float:
        """`max_iterations`, or infinity."""
        return math.inf if self.max_iterations is None else self.max_iterations

    def settled(self, ndim: int, *, of_sky_or_cells: bool) -> Options:
        """Return the options for an image with `ndim` blurred axes, and with a prior."""
        if self.resolution is not None and len(self.resolution) not in (1, ndim):
            raise InputValueError(
                f"resolution (--resolution) has {len(self.resolution)} numbers; pass one, or one "
                f"for each of the {ndim} blurred axes"
            )
        default = "starlet" if of_sky_or_cells and self.splits else "wavelet"
        default = "none" if self.way == "richardson-lucy" else default
        return replace(self, prior=default if self.prior is None else self.prior)

    def beam(self, fwhm: tuple[float, ...]) -> tuple[float, ...]:
        """Return the FWHM of the restoring beam along each axis, for a PSF with `fwhm`."""
        if self.resolution is not None:
            return tuple(self.resolution * len(fwhm))[: len(fwhm)]
        return tuple(width / 2 * (self.prior == "starlet") for width in fwhm)


def _widths(given: Any) -> tuple[float, ...]:
    """Read `resolution`, which may be a text such as "3,1.5,1.5"."""
    limit = LIMITS["resolution"]
    try:
        parts = given.split(",") if isinstance(given, str) else np.ravel(given).tolist()
        widths = tuple(map(float, parts))
    except (TypeError, ValueError):
        widths = ()
    if not widths or isinstance(given, bool) or not all(map(limit.admits, widths)):
        raise InputValueError(
            f"resolution (--resolution) is {given!r}; pass a FWHM in pixels from {limit}, or one "
            "for each axis"
        )
    return widths
