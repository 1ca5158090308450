"""Which library an array belongs to, and every transfer between host and device."""

from __future__ import annotations

import functools
import importlib
import math
import sys
from typing import Any, TypeAlias

import array_api_compat as compat
import numpy as np

from ..errors import InputTypeError, InputValueError
from .autodiff import detached, needs_gradient
from .foreign import is_instance, unwrapped

#: An array of any library that follows the array API standard.
Array: TypeAlias = Any
#: A Python number, or a 0-d array that is still on its device.
Scalar: TypeAlias = Any

#: DLPack's number for the memory of an NVIDIA card.
DLPACK_CUDA = 2

_NUMPY = (np.ndarray, np.generic)


def is_numpy(x: object) -> bool:
    """Say whether `x` is a NumPy array or scalar."""
    return isinstance(x, _NUMPY)


def is_cupy(x: object) -> bool:
    """Say whether `x` is a CuPy array, without importing CuPy."""
    return type(x) is not np.ndarray and _is_cupys(type(x))  # type: ignore[arg-type]


@functools.cache
def _is_cupys(kind: Any) -> bool:
    return issubclass(kind, getattr(sys.modules.get("cupy"), "ndarray", ()))


@functools.cache
def card_module(name: str) -> Any:
    """Return a module of the backend that imports CuPy, such as "compiler.cuda.reductions"."""
    return importlib.import_module(f"{__package__}.{name}")


def is_dask(x: object) -> bool:
    """Say whether `x` is a Dask array, without importing Dask."""
    return is_instance(x, "dask.array", "Array")


def is_foreign(x: object) -> bool:
    """Say whether `x` is an array of a library other than NumPy and CuPy."""
    return not (is_numpy(x) or is_cupy(x)) and bool(compat.is_array_api_obj(x))


def namespace(x: Array) -> Any:
    """Return the array API namespace of `x`."""
    # NumPy 2 follows the standard itself, and its wrapper takes 0.1 s to import.
    if isinstance(x, _NUMPY):
        return np
    return card_module("compiler.cuda.namespace").xp if is_cupy(x) else compat.array_namespace(x)


def device(x: Array) -> Any:
    """Return the device that holds `x`."""
    return "cpu" if is_numpy(x) else x.device if is_cupy(x) else compat.device(x)


def as_array(value: Any, name: str, *, traced: bool = False) -> Array:
    """Return `value` as an array of numbers: in its own library if it has one, else NumPy.

    It passes no gradient on, unless it is to be `traced`.
    """
    if is_cupy(value):
        return value
    if type(value) is not np.ndarray:
        value, mask = unwrapped(value)
        if mask is not None:
            raise InputValueError(f"{name} has masked entries, which it cannot have; fill them in")
        value = value if traced else detached(value, name)
    if not is_numpy(value) and compat.is_array_api_obj(value) and not is_dask(value):
        return value
    remedy = "pass an array, or nested lists of numbers of equal length"
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InputValueError(f"{name} is not a rectangular array; {remedy}") from error
    if array.dtype.kind not in "biufc":
        raise InputTypeError(f"{name} is a {type(value).__name__} of dtype {array.dtype}; {remedy}")
    return array


def is_complex(x: Array) -> bool:
    """Say whether the array `x` holds complex numbers."""
    return bool(x.dtype.kind == "c") if isinstance(x.dtype, np.dtype) else "complex" in str(x.dtype)


def working_dtype(x: Array, *, complex_valued: bool = False) -> Any:
    """Return the dtype to compute with: single precision stays, integers become double."""
    if isinstance(x.dtype, np.dtype) and x.dtype.char in "fdFD" and not is_foreign(x):
        return np.dtype(x.dtype.char.upper() if complex_valued else x.dtype.char).type
    xp = namespace(x)
    if xp.isdtype(x.dtype, ("real floating", "complex floating")):
        single = xp.finfo(x.dtype).eps > 1e-10
    else:
        single = not _has_float64(x)
    if complex_valued or is_complex(x):
        return xp.complex64 if single else xp.complex128
    return xp.float32 if single else xp.float64


def _has_float64(x: Array) -> bool:
    if is_numpy(x) or is_cupy(x):
        return True
    return "float64" in namespace(x).__array_namespace_info__().dtypes(device=device(x))


def host_dtype(x: Array) -> np.dtype[Any]:
    """Return the NumPy dtype that matches the dtype of `x`."""
    return x.dtype if isinstance(x.dtype, np.dtype) else np.dtype(_numpy_name(x.dtype))


def epsilon(x: Array) -> float:
    """Return the machine epsilon of the floating-point array `x`."""
    return _epsilon(host_dtype(x))


@functools.cache
def _epsilon(dtype: np.dtype[Any]) -> float:
    return float(np.finfo(dtype).eps)


def cast(x: Array, dtype: Any) -> Array:
    """Return `x` in `dtype`, with no copy if it already is."""
    return x if x.dtype == dtype else namespace(x).astype(x, dtype)


def in_native_order(x: Array) -> Array:
    """Return `x` in this machine's byte order, as FITS data are not."""
    return x.astype(x.dtype.newbyteorder("=")) if is_numpy(x) and not x.dtype.isnative else x


def contiguous(x: Array) -> Array:
    """Return `x` laid out in C order, with no copy if it already is."""
    xp = namespace(x)
    return xp.reshape(x.ravel() if hasattr(x, "ravel") else x, x.shape)


def flat(x: Array) -> Array:
    """Return `x` as a vector."""
    return namespace(x).reshape(x, (-1,))


def to_host(x: Any) -> np.ndarray:
    """Return `x` as a NumPy array. This waits for the device."""
    if is_cupy(x):
        return np.asarray(x.get())
    if is_instance(x, "torch", "Tensor"):
        return np.asarray(x.detach().cpu().resolve_conj().numpy())
    if is_numpy(x) or is_dask(x) or not compat.is_array_api_obj(x):
        return np.asarray(x)
    xp = namespace(x)
    if is_instance(x, "jax", "Array"):
        return np.asarray(x)
    return np.from_dlpack(xp.asarray(x, device=xp.__array_namespace_info__().default_device()))


def to_like(x: Any, like: Array, dtype: Any = None) -> Array:
    """Return `x` in the library and on the device of `like`, in `dtype` or else its dtype."""
    if type(x) is type(like) is np.ndarray:
        return x.astype(like.dtype if dtype is None else dtype, copy=False)
    dtype = like.dtype if dtype is None else dtype
    if is_cupy(like):
        return card_module("gpu.transfers").to_card(x, like.device, dtype)
    xp = namespace(like)
    if is_cupy(x) and (theirs := _taken_by_dlpack(x, like)) is not None:
        return cast(theirs, dtype)
    if compat.is_array_api_obj(x) and namespace(x) is xp:
        if device(x) == device(like) or is_instance(x, "jax.core", "Tracer"):
            return cast(x, dtype)
        if needs_gradient(x):  # The way through the host would drop it.
            return x.to(device(like), dtype)
    # Converted on the host, because the device may not have the source's precision.
    host = np.asarray(to_host(x), dtype=_numpy_name(dtype), order="C")
    if is_numpy(like):
        return host
    if not host.flags.writeable:  # PyTorch warns about sharing read-only memory.
        host = host.copy()
    return xp.asarray(host, device=device(like))


def _taken_by_dlpack(x: Array, like: Array) -> Array:
    """Return the CuPy array `x` in the library of `like`, if that is on the same card."""
    if is_numpy(like) or not is_on_card(like) or like.__dlpack_device__() != x.__dlpack_device__():
        return None
    return namespace(like).from_dlpack(contiguous(x))


def is_on_card(x: object) -> bool:
    """Say whether `x` is an array that can be handed over in the memory of an NVIDIA card."""
    try:
        return bool(x.__dlpack_device__()[0] == DLPACK_CUDA)  # type: ignore[attr-defined]
    except Exception:  # It has no such method, or is being traced, or is spread over devices.
        return False


def indices_like(indices: np.ndarray, like: Array) -> Array:
    """Return `indices` on the device of `like`, in 32 bits where they fit."""
    xp = namespace(like)
    return to_like(indices, like, xp.int32 if math.prod(like.shape) < 2**31 else xp.int64)


def gather(x: Array, indices: np.ndarray) -> np.ndarray:
    """Return on the host the entries of `x` at the flat `indices`, in their shape."""
    return to_host(taken(x, indices_like(indices.ravel(), x))).reshape(indices.shape)


def taken(x: Array, places: Array) -> Array:
    """Return the entries of `x` at the flat `places`, a vector on its device."""
    take = card_module("gpu.indexing").take if is_cupy(x) else namespace(x).take
    return take(flat(x), places)


def _numpy_name(dtype: Any) -> str:
    return (
        np.dtype(dtype).name
        if isinstance(dtype, type | np.dtype)
        else str(dtype).rpartition(".")[2]
    )


def joined(vectors: list[Array]) -> Array:
    """Return `vectors`, which have one dtype, one after the other."""
    return namespace(vectors[0]).concat(vectors) if len(vectors) > 1 else vectors[0]


def stacked(parts: list[Array]) -> Array:
    """Return `parts` along a new first axis; with no copy, if there is only one."""
    return joined([part[None, ...] for part in parts])


def fetch(*values: Scalar | Array) -> list[np.ndarray]:
    """Bring scalars and short vectors to the host in one transfer, in double precision."""
    if isinstance(values[0], (*_NUMPY, float, complex)):
        return [np.asarray(v, np.result_type(v, np.float64)) for v in values]
    xp, dtype = namespace(values[0]), values[0].dtype
    if any(v.dtype != dtype for v in values):
        dtype = xp.result_type(*values)
    parts = [cast(v, dtype) for v in values]
    if is_cupy(parts[0]) and len(parts) > 1:
        packed = to_host(card_module("gpu.joining").joined(parts))
    else:
        packed = to_host(joined(list(map(flat, parts))))
    packed, parts, start = packed.astype(np.promote_types(packed.dtype, float)), [], 0
    for v in values:
        parts.append(packed[start : (start := start + math.prod(v.shape))].reshape(v.shape))
    return parts


def numbers(*values: Scalar) -> list[Any]:
    """Bring scalars to the host in one transfer, as Python numbers."""
    if type(values[0]) is float or type(values[0]) is complex:  # Then they all are.
        return list(values)
    if len(values) == 1 and is_cupy(values[0]):
        return [values[0].item()]
    return [v.item() for v in fetch(*values)]


def zeros(shape: int | tuple[int, ...], like: Array) -> Array:
    """Return zeros with the library, device and dtype of `like`."""
    return namespace(like).zeros(shape, dtype=like.dtype, device=device(like))


def all_finite(x: Array) -> bool:
    """Say whether `x` is free of NaN and infinity."""
    xp = namespace(x)
    return bool(xp.all(xp.isfinite(x)))


def placement(x: Array) -> tuple[object, ...]:
    """Return a key that is equal for arrays of the same library, device and dtype."""
    if is_numpy(x) or is_cupy(x):
        return "numpy" if is_numpy(x) else x.device.id, x.dtype
    return namespace(x).__name__, str(device(x)), str(x.dtype)


def is_writable(x: Array) -> bool:
    """Say whether the library of `x` can change an array in place; JAX cannot."""
    return is_numpy(x) or is_cupy(x) or bool(compat.is_writeable_array(x))


def assign(x: Array, key: Any, values: Any, *, add: bool = False) -> Array:
    """Return `x` with `values` put at `key`, or added there; in place where the library allows."""
    if is_writable(x):
        if add:
            x[key] += values
        else:
            x[key] = values
        return x
    from array_api_extra import at

    return at(x, key).add(values) if add else at(x, key).set(values)
