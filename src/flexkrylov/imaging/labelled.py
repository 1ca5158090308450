"""`deblur_xarray`: arrays with named axes, coordinates and attributes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

from ..backend import foreign
from ..errors import InputTypeError, InputValueError
from . import psf_choice
from .api import deblur

#: The attributes that name a value of no data; and how those begin that describe the old values.
NODATA = ("_FillValue", "missing_value", "nodata")
STALE = ("actual_range", "STATISTICS_")


def deblur_xarray(
    array: Any, psf: Any, dims: Hashable | Sequence[Hashable] | None = None, **options: Any
) -> Any:
    """Deblur an `xarray.DataArray` into one with its name, coordinates and attributes.

    The result is lazy if `array` is chunked. Values that are NaN, or that an attribute
    `_FillValue`, `missing_value` or `nodata` names, are left out of the fit and stay as they are.

    Parameters
    ----------
    array
        The image.
    psf
        As for `deblur`, with its axes in the order of `dims`.
    dims
        The names of the blurred axes. By default the last ones, as many as the PSF has.
    **options
        The keywords of `deblur`, of which `channel_axis` may be a name, and `mask` and `noise`
        may be `DataArray`s.
    """
    if not foreign.is_instance(array, "xarray", "DataArray"):
        raise InputTypeError(
            f"array is a {type(array).__name__}; pass a DataArray (of a Dataset, one variable), "
            "or use deblur"
        )
    if "axes" in options:
        raise InputTypeError("deblur_xarray has no keyword 'axes'; name the blurred axes with dims")
    channel, mask = options.pop("channel_axis", None), options.pop("mask", None)
    if isinstance(channel, int) and -array.ndim <= channel < array.ndim:
        channel = array.dims[channel]
    others = [name for name in array.dims if name != channel]
    if dims is None:
        choices = psf_choice.PsfOptions(**{k: options.get(k) for k in ("psf_grid", "psf_points")})
        first = psf[0] if channel is not None and isinstance(psf, list) else psf
        dims = others[-(psf_choice.rank(psf_choice.sources_of(first, choices)[0], choices) or 3) :]
    names = list(dims) if isinstance(dims, list | tuple) else [dims]
    if len(set(names) & set(others)) < len(names) or channel not in (None, *array.dims):
        raise InputValueError(
            f"dims is {dims!r} and channel_axis {channel!r}; pass different names of {array.dims}"
        )
    ordered, gaps = array.transpose(..., *names), array.isnull()
    for name in set(NODATA) & set(array.attrs):
        gaps = gaps | (array == array.attrs[name])

    def labelled(x: Any) -> Any:
        axes = array.dims if x.ndim == array.ndim else names
        return x if hasattr(x, "dims") else type(array)(x, dims=axes)

    left_out = gaps if mask is None else gaps | (labelled(mask) != 0)
    if getattr(noise := options.get("noise"), "ndim", 0):
        options["noise"] = labelled(noise).broadcast_like(array).transpose(*ordered.dims).data
    result = deblur(
        ordered.data,
        psf,
        axes=range(array.ndim - len(names), array.ndim),
        channel_axis=None if channel is None else ordered.dims.index(channel),
        mask=left_out.transpose(*ordered.dims).data,
        **options,
    )
    sharp = ordered.copy(data=result.image).transpose(*array.dims)
    sharp = sharp.where(~gaps, array.astype(sharp.dtype))
    sharp.attrs = {k: v for k, v in array.attrs.items() if not str(k).startswith(STALE)}
    # The rest of the encoding would pack the result into the old range and chunks.
    sharp.encoding = {k: v for k, v in array.encoding.items() if k == "grid_mapping"}
    return sharp
