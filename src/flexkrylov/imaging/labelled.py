"""`deblur_xarray`: arrays with named axes, coordinates and attributes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

from ..backend import foreign
from ..errors import InputTypeError, InputValueError
from ..formats import axes as file_axes
from ..formats.gaps import STALE, NoData
from . import psf_choice
from .api import deblur


def _in_space(
    names: list[Hashable], letters: dict[Hashable, str], psf: Any, options: dict[str, Any]
) -> list[Hashable]:
    """Return those of the axes `names` that `psf` blurs, in the array's order."""
    choices = psf_choice.PsfOptions(**{k: options.get(k) for k in ("psf_grid", "psf_points")})
    rank = psf_choice.rank(psf_choice.sources_of(psf, choices)[0], choices)
    flat = [name for name in names if letters.get(name) in ("Y", "X")]
    depth = [name for letter in "ZQ" for name in names[::-1] if letters.get(name) == letter][:1]
    chosen = flat if rank == 2 else flat + depth
    if len(flat) == 2 and rank in (None, len(chosen)):
        return [name for name in names if name in chosen]
    return names[-(rank or 3) :]


def _for_each_band(psf: Any, array: Any, band: Hashable) -> list[Any]:
    """Return the planes of `psf`: by their labels if those are the image's, and else in order."""
    if band in psf.coords and band in array.coords and set(psf[band].data) >= set(array[band].data):
        psf = psf.sel({band: array[band].data})
    return [psf.isel({band: n}) for n in range(psf.sizes[band])]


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
        As for `deblur`, with its axes in the order of `dims`; or a `DataArray` that names them.
    dims
        The names of the blurred axes. By default those that the PSF names; else those that are
        named as in space, such as y and x or lat and lon; else the last ones.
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
    psfs = psf if isinstance(psf, list) and channel is not None else [psf]
    own = [name for name in getattr(psfs[0], "dims", ()) if name in array.dims]
    own = own if len(own) == getattr(psfs[0], "ndim", 0) else []
    letters = dict(zip(array.dims, file_axes.named(array.dims), strict=False))
    if channel is None:  # A PSF with a plane for each band.
        blurred = dims if isinstance(dims, list | tuple) else [dims]
        channel = next((n for n in own if letters.get(n) == "C" and n not in blurred), None)
    others = [name for name in array.dims if name != channel]
    if dims is None:
        dims = [n for n in others if n in own] or _in_space(others, letters, psfs[0], options)
    names = list(dims) if isinstance(dims, list | tuple) else [dims]
    if len(set(names) & set(others)) < len(names) or channel not in (None, *array.dims):
        raise InputValueError(
            f"dims is {dims!r} and channel_axis {channel!r}; pass different names of {array.dims}"
        )
    ordered = array.transpose(..., *names)
    gaps = NoData.in_attributes(array.attrs, array.dtype).marks(array)
    if set(own) - {channel} == set(names):
        planes = _for_each_band(psfs[0], array, channel) if channel in own else psfs
        planes = [plane.transpose(*names).data for plane in planes]
        psf = planes if len(planes) > 1 else planes[0]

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
