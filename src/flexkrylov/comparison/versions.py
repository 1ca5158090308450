"""The versions of all that a report depends on."""

from __future__ import annotations

import contextlib
import importlib.metadata
import platform
import sys

from .. import __version__

PACKAGES = ("numpy", "scipy", "llvmlite", "array-api-compat", "tifffile", "imagecodecs")


def versions(*, with_gpu: bool) -> dict[str, str]:
    """Return them by name; `with_gpu`, as far as they can be had, those of CuPy and the driver."""
    found = {"flexkrylov": __version__, "python": platform.python_version()}
    for name in PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[name] = importlib.metadata.version(name)
    if with_gpu and (cupy := sys.modules.get("cupy")):
        found["cupy"] = cupy.__version__
        with contextlib.suppress(Exception):  # CuPy fails with errors of many unrelated types.
            found["cuda driver"] = str(cupy.cuda.runtime.driverGetVersion())
    return found | {"system": platform.platform()}
