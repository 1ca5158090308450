"""Which library an array belongs to, and every transfer between host and device."""

from __future__ import annotations

import functools
import itertools
import math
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

#: Beyond this many vectors, a kernel that joins just so many is not worth compiling.
MAX_JOINED = 12

_NUMPY = (np.ndarray, np.generic)


def is_numpy(x: object) -> bool:
    """Say whether `x` is a NumPy array or scalar."""
    return isinstance(x, _NUMPY)


def is_cupy(x: object) -> bool:
    """Say whether `x` is a CuPy array, without importing CuPy."""
    return is_instance(x, "cupy", "ndarray")


def is_dask(x: object) -> bool:
    """Say whether `x` is a Dask array, without importing Dask."""
    return is_instance(x, "dask.array", "Array")


def is_foreign(x: object) -> bool:
    """Say whether `x` is an array of a library other than NumPy and CuPy."""
    return not (is_numpy(x) or is_cupy(x)) and bool(compat.is_array_api_obj(x))


def namespace(x: Array) -> Any:
    """Return the array API namespace of `x`."""
    # NumPy 2 follows the standard itself, and its wrapper takes 0.1 s to import.
    return np if is_numpy(x) else compat.array_namespace(x)


def device(x: Array) -> Any:
    """Return the device that holds `x`."""
    return "cpu" if is_numpy(x) else compat.device(x)


def as_array(value: Any, name: str, *, traced: bool = False) -> Array:
    """Return `value` as an array of numbers: in its own library if it has one, else NumPy.

    It passes no gradient on, unless it is to be `traced`.
    """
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
    xp = namespace(like)
    dtype = like.dtype if dtype is None else dtype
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


def indices_like(indices: np.ndarray, like: Array) -> Array:
    """Return `indices` on the device of `like`, in 32 bits where they fit."""
    xp = namespace(like)
    return to_like(indices, like, xp.int32 if math.prod(like.shape) < 2**31 else xp.int64)


def gather(x: Array, indices: np.ndarray) -> np.ndarray:
    """Return on the host the entries of `x` at the flat `indices`, in their shape."""
    xp = namespace(x)
    taken = xp.take(xp.reshape(x, (-1,)), indices_like(indices.ravel(), x))
    return to_host(taken).reshape(indices.shape)


def _numpy_name(dtype: Any) -> str:
    return (
        np.dtype(dtype).name
        if isinstance(dtype, type | np.dtype)
        else str(dtype).rpartition(".")[2]
    )


def joined(vectors: list[Array]) -> Array:
    """Return `vectors`, which have one dtype, one after the other."""
    xp = namespace(vectors[0])
    if not (is_cupy(vectors[0]) and 1 < len(vectors) <= MAX_JOINED):
        return xp.concat(vectors) if len(vectors) > 1 else vectors[0]
    # In one launch: CuPy's own concatenation has a launch for each vector.
    *starts, size = itertools.accumulate((x.size for x in vectors), initial=0)
    return _joining(len(vectors))(*vectors, *starts, xp.empty(size, dtype=vectors[0].dtype))


def stacked(parts: list[Array]) -> Array:
    """Return `parts` along a new first axis; with no copy, if there is only one."""
    return namespace(parts[0]).stack(parts) if len(parts) > 1 else parts[0][None, ...]


@functools.cache
def _joining(count: int) -> Any:
    import cupy

    parameters = [f"raw T x{n}" for n in range(count)] + [f"int64 start{n}" for n in range(count)]
    cases = (f"if (i >= start{n}) y = x{n}[i - start{n}];" for n in reversed(range(count)))
    return cupy.ElementwiseKernel(", ".join(parameters), "T y", " else ".join(cases), "fk_joined")


def fetch(*values: Scalar | Array) -> list[np.ndarray]:
    """Bring scalars and short vectors to the host in one transfer, in double precision."""
    if not isinstance(values[0], (*_NUMPY, float, complex)):
        xp = namespace(values[0])
        dtype = xp.result_type(*values)
        flat = [xp.reshape(cast(v, dtype), (-1,)) for v in values]
        packed = to_host(joined(flat))
        ends = np.cumsum([v.shape[0] if v.ndim else 1 for v in values])
        parts = np.split(packed, ends[:-1])
        values = tuple(part.reshape(v.shape) for part, v in zip(parts, values, strict=True))
    return [np.asarray(v, np.result_type(v, np.float64)) for v in values]


def numbers(*values: Scalar) -> list[Any]:
    """Bring scalars to the host in one transfer, as Python numbers."""
    if type(values[0]) is float or type(values[0]) is complex:  # Then they all are.
        return list(values)
    return [v.item() for v in fetch(*values)]


def zeros(shape: int | tuple[int, ...], like: Array) -> Array:
    """Return zeros with the library, device and dtype of `like`."""
    return namespace(like).zeros(shape, dtype=like.dtype, device=device(like))


def all_finite(x: Array) -> bool:
    """Say whether `x` is free of NaN and infinity."""
    xp = namespace(x)
    return bool(xp.all(xp.isfinite(x)))


def placement(x: Array) -> tuple[str, str, str]:
    """Return a key that is equal for arrays of the same library, device and dtype."""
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
