"""Checks of the arrays that `deblur` is given, and of how they fit together."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .. import notices
from ..backend import arrays, foreign
from ..backend.arrays import Array
from ..errors import InputTypeError, InputValueError
from .subject import Subject, Transparent
from .tiling.layout import Layout


def subject_of(
    image: Any, mask: Any, channel_axis: int | None, axes: Sequence[int] | None
) -> Subject:
    """Return `image` with all that it says of itself: a mask of its own, colours, or alpha."""
    if foreign.is_instance(image, "xarray", "DataArray") and image.chunks:
        notices.warn(
            "this chunked DataArray is computed whole, and loses its coordinates; "
            "deblur_xarray keeps them, and is lazy",
            UserWarning,
        )
    bands = foreign.shown(image).getbands() if foreign.is_pillow(image) else ()
    image, own = foreign.unwrapped(image)
    image = _pixels(image)
    layout = layout_of(image, -1 if len(bands) > 1 and channel_axis is None else channel_axis, axes)
    masks = [mask_for(m, layout, lazy=arrays.is_dask(image)) for m in (mask, own) if m is not None]
    if len(masks) == 2:
        masks = [
            (masks[1] != 0)
            | ((masks[0] if arrays.is_dask(masks[0]) else arrays.to_host(masks[0])) != 0)
        ]
    alpha = len(bands) - 1 if "A" in bands[-1:] else None
    subject = Subject(image, layout, masks[0] if masks else None, alpha)
    return subject if subject.alpha is None else replace(subject, mask=Transparent(subject))


def _pixels(image: Any) -> Array:
    if not arrays.is_dask(image):
        image = arrays.as_array(image, "image")
    if arrays.is_complex(image):
        raise InputTypeError("image is complex; deblur its real and imaginary parts one by one")
    if "bfloat" in str(image.dtype):  # NumPy, which plans the work, has no such dtype.
        image = arrays.cast(image, arrays.working_dtype(image))
    if not image.ndim or not all(n > 0 for n in image.shape):
        raise InputValueError(f"image has shape {tuple(image.shape)}; pass one that has pixels")
    return image


def layout_of(image: Any, channel_axis: int | None, axes: Sequence[int] | None) -> Layout:
    """Return the roles of the axes of `image`."""
    shape = tuple(image.shape)

    def checked(name: str, axis: Any) -> int:
        if not isinstance(axis, numbers.Integral) or not -len(shape) <= int(axis) < len(shape):
            raise InputValueError(
                f"{name} has {axis!r}; pass an axis of the image, of shape {shape}"
            )
        return int(axis) % len(shape)

    channel = None if channel_axis is None else checked("channel_axis", channel_axis)
    if axes is None:
        spatial = [axis for axis in range(len(shape)) if axis != channel]
    else:
        spatial = [checked("axes", axis) for axis in np.atleast_1d(axes).tolist()]
        if channel in spatial or spatial != sorted(set(spatial)):
            raise InputValueError(
                f"axes is {axes!r}; pass them in ascending order, without channel_axis"
            )
    if not 1 <= len(spatial) <= 3:
        raise InputValueError(
            f"image has shape {shape}, with {len(spatial)} axes to deblur; "
            "name 1 to 3 of them with axes=, or the channels with channel_axis="
        )
    return Layout(shape, tuple(spatial), channel)


def mask_for(mask: Any, layout: Layout, *, lazy: bool = False) -> Array:
    """Return `mask` with the shape of the whole image; a Dask array stays one if `lazy`."""
    return _whole("mask", mask, "is true at the pixels to leave out", layout, lazy)


def is_map(noise: Any) -> bool:
    """Say whether the keyword `noise` is an array, with a value for each pixel."""
    return isinstance(noise, list | tuple) or bool(getattr(noise, "ndim", 0))


def errors_for(noise: Any, layout: Layout, *, lazy: bool = False) -> Array:
    """Return a map of the noise likewise. Its values are checked when the image is measured."""
    errors, mask = foreign.unwrapped(noise)
    errors = errors if mask is None else np.where(mask, np.nan, errors)
    errors = _whole("noise", errors, "holds each pixel's standard deviation", layout, lazy)
    if arrays.host_dtype(errors).kind not in "iuf":
        raise InputTypeError(f"noise has the dtype {errors.dtype}; pass real standard deviations")
    return errors


def _whole(name: str, values: Any, meaning: str, layout: Layout, lazy: bool) -> Array:
    values = values if arrays.is_dask(values) and lazy else arrays.as_array(values, name)
    if tuple(values.shape) == layout.frame_shape:
        axes = range(len(layout.shape))
        values = values[tuple(slice(None) if axis in layout.spatial else None for axis in axes)]
    elif tuple(values.shape) != layout.shape:
        raise InputValueError(
            f"{name} has shape {tuple(values.shape)}; pass one of the image's shape, "
            f"{layout.shape}, that {meaning}"
        )
    xp = np if arrays.is_dask(values) else arrays.namespace(values)
    return xp.broadcast_to(values, layout.shape)
