"""Checks of the arrays that `deblur` is given, and of how they fit together."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backend import arrays
from ..backend.arrays import Array
from ..psfs import preparation
from ..psfs.preparation import Kernel
from .tiling.layout import Layout


def pixels(image: Any, mask: Any) -> tuple[Array, Any]:
    """Return `image` as a real array, and `mask`, for which a masked array's own stands in."""
    if mask is None and hasattr(image, "mask") and hasattr(image, "filled"):
        mask = np.ma.getmaskarray(image)
    if not arrays.is_dask(image):
        image = arrays.as_array(image, "image")
    if arrays.is_complex(image):
        raise TypeError("image is complex; deblur its real and imaginary parts one by one")
    if "bfloat" in str(image.dtype):  # NumPy, which plans the work, has no such dtype.
        image = arrays.cast(image, arrays.working_dtype(image))
    if not image.ndim or not all(n > 0 for n in image.shape):
        raise ValueError(f"image has shape {tuple(image.shape)}; pass one that has pixels")
    return image, mask


def layout_of(image: Array, channel_axis: int | None, axes: Sequence[int] | None) -> Layout:
    """Return the roles of the axes of `image`."""
    shape = tuple(image.shape)

    def checked(name: str, axis: Any) -> int:
        if not isinstance(axis, numbers.Integral) or not -len(shape) <= int(axis) < len(shape):
            raise ValueError(f"{name} has {axis!r}; pass an axis of the image, of shape {shape}")
        return int(axis) % len(shape)

    channel = None if channel_axis is None else checked("channel_axis", channel_axis)
    if axes is None:
        spatial = [axis for axis in range(len(shape)) if axis != channel]
    else:
        spatial = [checked("axes", axis) for axis in np.atleast_1d(axes).tolist()]
        if channel in spatial or spatial != sorted(set(spatial)):
            raise ValueError(
                f"axes is {axes!r}; pass them in ascending order, without channel_axis"
            )
    if not 1 <= len(spatial) <= 3:
        raise ValueError(
            f"image has shape {shape}, with {len(spatial)} axes to deblur; "
            "name 1 to 3 of them with axes=, or the channels with channel_axis="
        )
    return Layout(shape, tuple(spatial), channel)


def kernels_for(psf: Any, layout: Layout, center: Any, pedestal: Any) -> list[Kernel]:
    """Return a kernel for each channel."""
    psfs = _by_channel(psf, layout)
    if len(psfs) not in (1, layout.channels):
        raise ValueError(
            f"psf has {len(psfs)} channels but the image has {layout.channels}; "
            "pass one PSF, or one for each channel"
        )
    kernels = [preparation.prepare(one, layout.frame_shape, center, pedestal) for one in psfs]
    return kernels * (layout.channels // len(kernels))


def _by_channel(psf: Any, layout: Layout) -> list[Any]:
    ndim = len(layout.spatial)
    if layout.channel is not None and isinstance(psf, list | tuple) and psf:
        parts = [arrays.as_array(part, "psf") for part in psf]
        if all(part.ndim == ndim for part in parts):
            return parts
    psf = arrays.to_host(arrays.as_array(psf, "psf"))
    if psf.ndim == 3 and ndim == 2 and _is_grey_picture(psf):
        return [psf[..., 0]]
    if psf.ndim == ndim + 1 and layout.channel is not None:
        return list(np.moveaxis(psf, sum(axis < layout.channel for axis in layout.spatial), 0))
    if 0 < psf.ndim < ndim:
        raise ValueError(
            f"psf has shape {psf.shape} but the image has shape {layout.shape}; for colours pass "
            "channel_axis (-1 for RGB), for a stack of frames name the blurred axes with axes=, "
            f"and for a volume pass a psf with {ndim} axes"
        )
    return [psf]


def _is_grey_picture(psf: np.ndarray) -> bool:
    """Say whether `psf` is a grey one that was saved as RGB or RGBA."""
    equal = psf.shape[2] in (3, 4) and (psf[..., :3] == psf[..., :1]).all()
    return bool(equal and psf.shape[:2] != psf.shape[1:] and psf[..., 0].min() < psf[..., 0].max())


def mask_for(mask: Any, layout: Layout, *, lazy: bool = False) -> Array:
    """Return `mask` with the shape of the whole image; a Dask array stays one if `lazy`."""
    if mask is None:
        return None
    mask = mask if arrays.is_dask(mask) and lazy else arrays.as_array(mask, "mask")
    if tuple(mask.shape) == layout.frame_shape:
        mask = mask[
            tuple(
                slice(None) if axis in layout.spatial else None for axis in range(len(layout.shape))
            )
        ]
    elif tuple(mask.shape) != layout.shape:
        raise ValueError(
            f"mask has shape {tuple(mask.shape)}; pass one of the image's shape, {layout.shape}, "
            "that is true at the pixels to leave out"
        )
    return (np if arrays.is_dask(mask) else arrays.namespace(mask)).broadcast_to(mask, layout.shape)
