"""The vector spaces of a solve: that of the unknown x, and that of the data b.

A solver takes inner products and norms only through the space that a vector lives in. So a space
can spread its vectors over several processes, and the solver is none the wiser.
"""

from __future__ import annotations

from typing import Any

from . import vectors
from .arrays import Array, Scalar, is_complex, is_cupy, numbers
from .basis import Basis, Storage


class Space:
    """Vectors that are whole in this process."""

    #: This process's number, among those that share the vectors.
    rank = 0
    #: xᴴy, left on the device; and ‖x‖, on the host.
    inner, norm = staticmethod(vectors.inner), staticmethod(vectors.norm)

    def inners(self, x: Array, y: Array, z: Array) -> tuple[Scalar, Scalar]:
        """Return xᴴz and yᴴz, left on the device."""
        if is_cupy(z) and not is_complex(z):
            both = vectors.gram([x, y], [z])
            return both[0], both[1]
        return self.inner(x, z), self.inner(y, z)

    def basis(self, storage: Storage, like: Array, length: int) -> Basis:
        """Return an empty basis for vectors of the kind of `like`, with `length` entries here."""
        return storage.basis(like, length)

    def project_out(self, q: Array, r: Array) -> tuple[Array, complex, float]:
        """Return r − γ q for γ = qᴴr and a unit vector q; γ; and the norm of the first."""
        r = vectors.subtract_multiple(r, gamma := self.inner(q, r), q)
        gamma, square = numbers(gamma, self.inner(r, r))
        return r, gamma, square.real**0.5

    def total(self, sums: Any) -> Any:
        """Return sums over whole vectors, given those over the entries that this process has."""
        return sums

    def summed(self, x: Array) -> Array:
        """Return the sum of a vector like x, of which each process has a term."""
        return x

    def whole(self, x: Array) -> Array:
        """Return the whole of a vector."""
        return x


LOCAL = Space()
