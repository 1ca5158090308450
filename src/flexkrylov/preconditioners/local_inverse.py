"""The preconditioner that undoes a blur, region by region."""

from __future__ import annotations

from collections.abc import Callable

from .. import checks
from ..backend import arrays
from ..backend.arrays import Array
from ..errors import InputTypeError
from ..operators.blur import Blur
from ..operators.protocol import apply_by_parts
from ..operators.varying import VaryingInverse


class LocalInverse:
    """M_k⁻¹ ≈ (AᵀA + μ_k)⁻¹, from the Fourier transform of each region's own PSF.

    It about halves the steps of a solve. μ_k falls from step to step, so that coarse detail
    comes first; stop the solve in time, for example with `noise_norm`.

    Parameters
    ----------
    blur
        The operator, with one PSF or a `Field`, each of which sums to about 1.
    damping
        μ_1.
    decay
        μ_k falls by this factor with each step, down to `least`.
    least
        The lowest μ_k.
    """

    def __init__(
        self, blur: Blur, *, damping: float = 0.3, decay: float = 0.5, least: float = 0.03
    ) -> None:
        if not isinstance(blur, Blur):
            raise InputTypeError(
                f"blur is a {type(blur).__name__}; pass a flexkrylov.operators.Blur"
            )
        self._blur, self._inverses = blur, dict[object, tuple[VaryingInverse, Array]]()
        self._damping = checks.nonnegative_number("damping", damping, zero=False)
        self._decay = min(checks.nonnegative_number("decay", decay), 1.0)
        self._least = checks.nonnegative_number("least", least, zero=False)

    def __call__(self, x: Array, k: int) -> Callable[[Array], Array]:
        """Return the function that applies M_k⁻¹."""
        xp, damping = arrays.namespace(x), max(self._damping * self._decay ** (k - 1), self._least)

        blur = self._blur

        def apply(v: Array) -> Array:
            if (key := arrays.placement(v)) not in self._inverses:
                seen = blur.rmatvec(arrays.zeros(blur.shape[0], v) + 1)
                self._inverses[key] = blur._inverse(v), xp.reshape(seen, blur.scene_shape)
            inverse, seen = self._inverses[key]
            return xp.reshape(inverse(xp.reshape(v, blur.scene_shape), damping, seen), (-1,))

        return lambda v: apply_by_parts(apply, v)
