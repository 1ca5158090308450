"""The PSF of an array, found in the array itself."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import checks
from ..backend import arrays, devices, foreign
from ..backend.arrays import Array
from ..errors import InputValueError
from .positions import positions_of
from .view import Box, View


def estimate(image: Any, size: int | Sequence[int] | None = None) -> np.ndarray:
    """Return the PSF of a photograph, from the photograph alone.

    A free shape is weighed against a Gaussian, a disk, a streak and a lamp's mark. No blur is a PSF
    of one pixel. `deblur(image, "auto")` does the same, and says which it chose in `psf_origin`.

    Parameters
    ----------
    image
        Grey, or with colours along the first or last axis. NaN and masked pixels are left out.
    size
        The side of the PSF, in all or along each axis. By default it is found, up to 101 pixels.

    Warns
    -----
    DeblurWarning
        If the PSF is doubtful. Or if the image has too little detail to go on, or a blur that was
        not found; the PSF is then one pixel.
    """
    from .blind import find

    view = _view(image, ranks=(2,))
    return np.asarray(find(view, _sides("size", size, 2)).psf)


def from_points(
    image: Any,
    size: int | Sequence[int] | None = None,
    grid: Sequence[int] | None = None,
    *,
    positions: Any = None,
) -> Any:
    """Return the PSF that the stars or beads of an image or a volume show, centred at `shape // 2`.

    They are the narrowest group of points with like shapes, however many galaxies or clumps there
    are. Saturated points, close pairs, hot pixels and cosmic rays are left out.

    Parameters
    ----------
    image
        Two or three axes. NaN and masked pixels are left out.
    size
        The side of the PSF, in all or along each axis. By default as far as it shows.
    grid
        The number of nodes along each axis, for a `Field` that varies smoothly.
    positions
        The stars or beads to stack instead, to within about 3 pixels: an array with a row of
        indices for each, `(y, x)` or `(z, y, x)`. Or a text file with a line for each, in that
        order unless a header names the columns x, y and z.

    Raises
    ------
    ValueError
        If there are too few points, or `positions` do not fit the image.

    Warns
    -----
    DeblurWarning
        If no group of points is convincing, or some of `positions` have none to stack.
    """
    from .points import find

    view = _view(image, ranks=(2, 3))
    ndim = len(view.shape)
    listed = None if positions is None else positions_of(positions, "positions").within(view.shape)
    return find(view, _sides("size", size, ndim), _sides("grid", grid, ndim), listed).psf


def from_edge(image: Any) -> np.ndarray:
    """Return the PSF that the straight edges of an image show, by the slanted-edge method.

    It is round if all the edges run one way, and has a width for each axis if some cross.

    Parameters
    ----------
    image
        Grey or in colour, with values in proportion to the light; or a signal with a step.

    Raises
    ------
    ValueError
        If it has no straight edge between two even areas.
    """
    from .edges import find

    return np.asarray(find(_view(image, ranks=(1, 2))).psf)


def _sides(name: str, given: Any, ndim: int) -> tuple[int, ...] | None:
    if given is None:
        return None
    sides = checks.grid_shape(name, given)
    if len(sides) not in (1, ndim):
        raise InputValueError(
            f"{name} is {given!r}; pass one number, or one for each of {ndim} axes"
        )
    return (sides * ndim)[:ndim]


def _view(image: Any, *, ranks: tuple[int, ...]) -> View:
    """Return `image` as one grey picture, or as a volume."""
    (values, mask), volumes = foreign.unwrapped(image), 3 in ranks
    values = values if arrays.is_dask(values) else arrays.as_array(values, "image")
    shape = tuple(values.shape)
    colors = [a for a in ((2,) if volumes else (2, 0)) if len(shape) == 3 and shape[a] <= 4][:1]
    if len(shape) - len(colors) not in ranks or 0 in shape or arrays.is_complex(values):
        wanted = "an image or a volume" if volumes else "one photograph, grey or in colour"
        raise InputValueError(
            f"image is {values.dtype} of shape {shape}; pass {wanted}, of real numbers"
        )

    def read(box: Box) -> Array:
        key = list(box)
        for axis in colors:  # Without alpha.
            key.insert(axis, slice(0, 3 if shape[axis] > 2 else 1))
        piece = arrays.as_array(values[tuple(key)], "image")
        xp = arrays.namespace(piece)
        with devices.current(piece):
            piece = arrays.cast(piece, xp.float32)
            if mask is not None:
                holes = arrays.to_like(mask[tuple(key)], piece, xp.bool)
                piece = xp.where(holes, xp.full_like(piece, math.nan), piece)
            return xp.mean(piece, axis=colors[0]) if colors else piece

    return View(tuple(n for a, n in enumerate(shape) if a not in colors), read)
