"""A term that the user gives by its proximal map."""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass
from typing import Any

from ...backend import arrays
from ...backend.arrays import Array
from ...backend.vectors import scale
from ...operators.protocol import as_vector
from ..health import require_finite


@dataclass(frozen=True)
class OwnMap:
    """The function h(`gain` v), where h has the map that is `given`, on arrays of `shape`."""

    given: Any
    shape: tuple[int, ...]
    gain: float

    @property
    def has_value(self) -> bool:
        """Whether h itself is known."""
        return hasattr(self.given, "prox") and callable(self.given)

    def proximal(self, v: Array, step: float) -> Array:
        """Return the z that minimises ½ ‖z − v‖² + step h(gain z)."""
        # Under λ = 0 a constraint still holds, and PyProximal refuses a step of 0.
        step, given = max(step * self.gain**2, sys.float_info.min**0.5), scale(self.gain, v)
        if hasattr(self.given, "prox"):
            z = self.given.prox(given, step)
        else:
            z = self.given(arrays.namespace(v).reshape(given, self.shape), step)
        z = as_vector(z, v.shape[0], v, "prox")
        if arrays.all_finite(v) and not arrays.all_finite(z):
            require_finite(math.nan, "the proximal map (prox)")
        return scale(1 / self.gain, z)

    def value(self, v: Array) -> float:
        """Return h(gain v); but 0 for a constraint, or where h is not known."""
        value = self.given(scale(self.gain, v)) if self.has_value else 0.0
        if "bool" in str(getattr(value, "dtype", type(value))):
            return 0.0
        return value if math.isfinite(value := complex(value).real) else 0.0
