"""A point spread function that varies across the image."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import notices
from ..backend import arrays, autodiff
from ..errors import InputValueError


class Field:
    """PSFs at the nodes of a grid over the image.

    Each point of the scene is spread by the PSF that is interpolated linearly at that point.
    Beyond the outer nodes the PSF is constant.

    Parameters
    ----------
    psfs
        An array of shape `(*grid, *psf)`, with one to three axes each. An axis along which the PSF
        does not vary has one node.
    positions
        For each axis the places of the nodes, increasing, in pixels of the observed image. By
        default they lie evenly from its first pixel to its last.

    Attributes
    ----------
    psfs, positions
        As given: a NumPy array, and a tuple of them or None.
    """

    def __init__(self, psfs: Any, positions: Sequence[Any] | None = None) -> None:
        if autodiff.needs_gradient(psfs):
            notices.warn("a Field passes no gradient on to its PSFs; detach them", UserWarning)
        host = arrays.to_host(arrays.as_array(psfs, "psfs"))
        if host.ndim not in (2, 4, 6) or not host.size or host.dtype.kind == "c":
            raise InputValueError(
                f"psfs is {host.dtype} of shape {host.shape}; pass real ones as (*grid, *psf), "
                "such as (3, 3, 21, 21), with a 1 for an axis along which they do not vary"
            )
        self.psfs = host.astype(arrays.working_dtype(host))
        for node in np.ndindex(self.grid):
            if not np.isfinite(host[node]).all() or not host[node].any():
                found = "is empty" if not host[node].any() else "contains NaN or infinity"
                raise InputValueError(
                    f"the PSF at node {node} of psfs {found}; give every node a PSF"
                )
        self.positions = None if positions is None else self._checked(positions)

    def _checked(self, positions: Sequence[Any]) -> tuple[np.ndarray, ...]:
        problem = (
            f"positions is {positions!r}; pass an increasing sequence for each axis of the grid "
            f"{self.grid}"
        )
        try:
            flat = self.ndim == 1 and np.ndim(positions[0]) == 0
            places = tuple(
                arrays.to_host(p).astype(float) for p in ([positions] if flat else positions)
            )
        except (TypeError, ValueError, IndexError):
            raise InputValueError(problem) from None
        if [p.shape for p in places] != [(n,) for n in self.grid] or not all(
            np.isfinite(p).all() and (np.diff(p) > 0).all() for p in places
        ):
            raise InputValueError(problem)
        return places

    def __repr__(self) -> str:
        return f"Field({self.grid} nodes, PSFs of shape {self.psfs.shape[self.ndim :]})"

    @property
    def ndim(self) -> int:
        """The number of axes that are blurred."""
        return int(self.psfs.ndim // 2)

    @property
    def grid(self) -> tuple[int, ...]:
        """The number of nodes along each axis."""
        return tuple(self.psfs.shape[: self.ndim])


def nodes_in(field: Field, shape: Sequence[int]) -> tuple[np.ndarray, ...]:
    """Return the positions of the nodes in an image of `shape`, if the field can suit it."""
    if len(shape) != field.ndim:
        raise InputValueError(
            f"the field blurs {field.ndim} axes but the image has shape {tuple(shape)}; pass "
            "a field with a grid axis and a PSF axis for each, or name channel_axis or axes"
        )
    if field.positions is not None:
        return field.positions
    if any(count > n for count, n in zip(field.grid, shape, strict=True)):
        raise InputValueError(
            f"the field has {field.grid} nodes but the image only {tuple(shape)} pixels; "
            "pass psfs of shape (*grid, *psf), with the grid first"
        )
    return tuple(np.linspace(0, n - 1, count) for n, count in zip(shape, field.grid, strict=True))


def interpolated(
    psfs: np.ndarray, nodes: Sequence[np.ndarray], places: Sequence[Any]
) -> np.ndarray:
    """Return the PSFs on the grid of `places`, from those on the grid of `nodes`."""
    for axis, (known, wanted) in enumerate(zip(nodes, places, strict=True)):
        hats = np.transpose([np.interp(wanted, known, row) for row in np.eye(len(known))])
        psfs = np.moveaxis(np.tensordot(hats, psfs, (1, axis)), 0, axis)
    return psfs


def side_by_side(psfs: np.ndarray) -> np.ndarray:
    """Return the PSFs of a field as one picture, each in the place of its node."""
    ndim = psfs.ndim // 2
    cells = psfs.transpose([axis + n for axis in range(ndim) for n in (0, ndim)])
    return cells.reshape(np.multiply(psfs.shape[:ndim], psfs.shape[ndim:]))
