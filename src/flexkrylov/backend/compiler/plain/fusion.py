"""A formula or a stencil, run as it stands in an array's own library."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ...arrays import Array, is_complex, is_cupy, is_numpy, namespace, to_like


class Namespace:
    """The `m` of a formula."""

    def __init__(self, like: Array) -> None:
        self._xp = xp = namespace(like)
        self._takes_numbers = is_numpy(like) or is_cupy(like)
        self.sqrt, self.conj = xp.sqrt, xp.conj

    def _like(self, y: Any, x: Array) -> Array:
        return y if self._takes_numbers else to_like(y, x)

    def maximum(self, x: Array, y: Any) -> Array:
        return self._xp.maximum(x, self._like(y, x))

    def minimum(self, x: Array, y: Any) -> Array:
        return self._xp.minimum(x, self._like(y, x))

    def where(self, condition: Array, x: Array, y: Any) -> Array:
        return self._xp.where(condition, x, self._like(y, x))

    def abs2(self, z: Array) -> Array:
        return self._xp.real(z) ** 2 + self._xp.imag(z) ** 2 if is_complex(z) else z * z

    def dot(self, a: Array, b: Array) -> Array:
        return self._xp.real(self.conj(a) * b) if is_complex(a) or is_complex(b) else a * b

    def keep(self, *values: Array) -> tuple[Array, ...]:
        return values

    def at(self, x: Array, *offset: int) -> Array:
        for axis, step in enumerate(offset):
            x = self._rolled(x, step % x.shape[axis], axis) if step else x
        return x

    def _rolled(self, x: Array, step: int, axis: int) -> Array:
        if not is_numpy(x):
            return self._xp.roll(x, -step, axis=axis)
        # On a small image, NumPy's own spends most of its time on its arguments.
        before = (slice(None),) * axis
        return self._xp.concatenate((x[*before, step:], x[*before, :step]), axis)


def apply(formula: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    return formula(Namespace(arguments[0]), *arguments)
