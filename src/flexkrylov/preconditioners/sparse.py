"""The preconditioner for solutions that are sparse as they stand."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .. import checks
from ..backend import arrays
from ..backend.arrays import Array
from ..backend.compiler.fusion import fused
from ..backend.vectors import magnitudes, multiply
from ..errors import InputValueError


@dataclass(frozen=True)
class Sparse:
    """M_1 = I, then M_k⁻¹ = diag(max(|x|, floor)^(2 − p)), which favours a small ℓp norm.

    It suits star fields and other images that are mostly zero.

    Parameters
    ----------
    p
        The exponent, from 0 to 2. The default is the paper's; a smaller one asks for more zeros.
    floor
        Keeps M⁻¹ positive. It is in the units of x: lower it if x itself is that small.
    """

    p: float = 1.0
    floor: float = 1e-10

    def __post_init__(self) -> None:
        if checks.nonnegative_number("p", self.p) > 2:
            raise InputValueError(f"p is {self.p!r}; pass an exponent from 0 to 2")
        checks.nonnegative_number("floor", self.floor, zero=False)

    def __call__(self, x: Array, k: int) -> Array:
        """Return the diagonal of M_k⁻¹."""
        weights = magnitudes(arrays.cast(x, arrays.working_dtype(x)), float(self.floor))
        if k == 1:
            return arrays.namespace(x).ones_like(weights)
        return weights if self.p == 1 else weights ** float(2 - self.p)

    def _applied(self, x: Array, k: int, v: Array) -> Array:
        """Return M_k⁻¹ v; for the paper's p, with no diagonal in between."""
        if self.p == 1 and k > 1 and not arrays.is_complex(x):
            return _times_magnitudes(v, x, float(self.floor))
        return multiply(v, self(x, k))


@fused
def _times_magnitudes(m: Any, v: Array, x: Array, floor: float) -> Array:
    return v * m.maximum(abs(x), floor)
