"""Flexible Krylov solvers for large ill-posed problems, and image deblurring built on them."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from . import forking  # noqa: F401  Its hook must be in place before the lazy imports below.

if TYPE_CHECKING:
    from . import diagnostics, operators, preconditioners, problems, psfs
    from .errors import InputError
    from .files.api import deblur_file, deblur_files
    from .files.blurring import blur_file
    from .files.deblurring import DeblurredFile
    from .files.opening import ImageFile, read_image
    from .files.psf_writing import write_psf
    from .imaging.api import Deblurred, deblur
    from .imaging.labelled import deblur_xarray
    from .notices import DeblurWarning
    from .solvers.hybrid.projected import ProjectedProblem
    from .solvers.interface.decompositions import Decomposition, fafgk, fgk
    from .solvers.interface.functions import faflsmr, faflsqr, fcgls, flsqr
    from .solvers.interface.minimize import minimize, minimize_path
    from .solvers.objectives.terms import Term
    from .solvers.result import Iterate, Result, StopReason

__version__ = "0.2.0"

__all__ = [
    "DeblurWarning",
    "Deblurred",
    "DeblurredFile",
    "Decomposition",
    "ImageFile",
    "InputError",
    "Iterate",
    "ProjectedProblem",
    "Result",
    "StopReason",
    "Term",
    "blur_file",
    "deblur",
    "deblur_file",
    "deblur_files",
    "deblur_xarray",
    "diagnostics",
    "fafgk",
    "faflsmr",
    "faflsqr",
    "fcgls",
    "fgk",
    "flsqr",
    "minimize",
    "minimize_path",
    "operators",
    "preconditioners",
    "problems",
    "psfs",
    "read_image",
    "write_psf",
]

# Imported on first use, so that `flexkrylov --help` does not wait for NumPy.
_HOMES = {
    "imaging.api": ("Deblurred", "deblur"),
    "imaging.labelled": ("deblur_xarray",),
    "files.api": ("deblur_file", "deblur_files"),
    "files.blurring": ("blur_file",),
    "files.deblurring": ("DeblurredFile",),
    "files.opening": ("ImageFile", "read_image"),
    "files.psf_writing": ("write_psf",),
    "errors": ("InputError",),
    "notices": ("DeblurWarning",),
    "solvers.interface.decompositions": ("Decomposition", "fafgk", "fgk"),
    "solvers.interface.functions": ("faflsmr", "faflsqr", "fcgls", "flsqr"),
    "solvers.interface.minimize": ("minimize", "minimize_path"),
    "solvers.objectives.terms": ("Term",),
    "solvers.hybrid.projected": ("ProjectedProblem",),
    "solvers.result": ("Iterate", "Result", "StopReason"),
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    return importlib.import_module(f"{__name__}.{name}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
