"""Writing a result in the depth of its source, safely."""

from __future__ import annotations

import math
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from . import registry
from .atomic import replacing
from .picture import FileError, Format, Picture, limits_of
from .uncompressed import Key

#: Floating-point or wide integer values up to this are taken to run from 0 to 1.
NEARLY_ONE = 1.5


@dataclass
class Output:
    """An array to fill with results, which are rounded and clipped to fit it."""

    store: Any
    dtype: np.dtype[Any]
    limits: tuple[float, float]
    #: A stored value is a result times `factor`, plus `shift`.
    factor: float = 1.0
    shift: float = 0.0
    #: How many values did not fit.
    clipped: int = 0

    def __setitem__(self, key: Key, values: np.ndarray) -> None:
        if self.dtype.kind != "f" and not (values.dtype == self.dtype and self.factor == 1):
            values = np.nan_to_num(values * self.factor + self.shift, copy=False).round()
            low, high = self.limits
            self.clipped += int(np.count_nonzero(values < low) + np.count_nonzero(values > high))
            # The largest 64-bit integer rounds up as a float, and would wrap around.
            values = np.clip(
                values, low, high if high < 2**53 else np.nextafter(high, 0), out=values
            )
        self.store[key] = values.astype(self.dtype, copy=False)

    def __getitem__(self, key: Key) -> np.ndarray:
        return np.asarray((self.store[key] - self.shift) / self.factor)


def output_dtype(path: Path, picture: Picture, *, floating: bool) -> np.dtype[Any]:
    """Return the dtype in which `path` will store `picture`: its own, or the nearest possible."""
    dtypes = registry.to_write(path).dtypes
    if dtypes is None:
        wide = floating or picture.dtype == np.float16
        return np.promote_types(picture.dtype, np.float32) if wide else picture.dtype
    if floating:
        raise FileError(path, "cannot hold floating-point values; write a .tif, .npy or .fits")
    return np.dtype(dtypes[0] if picture.dtype.itemsize == 1 else dtypes[-1])


def bytes_held(path: Path, picture: Picture, dtype: np.dtype[Any]) -> int:
    """Return how much memory the writing of `path` holds while the work goes on."""
    streams = registry.to_write(path).streams and not picture.bits
    return 0 if streams else math.prod(picture.pixels.shape) * dtype.itemsize


@contextmanager
def create_picture(
    path: Path, picture: Picture, dtype: np.dtype[Any], *, force: bool
) -> Iterator[Output]:
    """Yield an output that takes after `picture`, and is at `path` once the block ends well."""
    kind: Format = registry.to_write(path)
    size = math.prod(picture.pixels.shape) * dtype.itemsize
    if (
        kind.streams
        and path.suffix.lower() != ".zarr"
        and size > shutil.disk_usage(path.parent).free
    ):
        raise OSError(28, f"No space left on device for {size / 1e6:.0f} MB", str(path))
    with replacing(path, force=force) as draft:
        try:
            with kind.create(draft, picture, dtype) as store:
                output = _output(path, picture, store, dtype)
                yield output
        except FileError as error:  # The user knows the file by its final name.
            error.args = (str(error).replace(str(draft), str(path)),)
            raise
    if output.clipped:
        share = output.clipped / math.prod(picture.pixels.shape)
        warnings.warn(
            f"{path}: {output.clipped} values ({share:.2%}) "
            f"were clipped to fit {dtype}; to keep them, pass --float and write a .tif",
            stacklevel=1,
        )


def _output(path: Path, picture: Picture, store: Any, dtype: np.dtype[Any]) -> Output:
    limits = limits_of(dtype)
    if dtype.kind == "f" or (
        dtype == picture.dtype and (registry.to_write(path).dtypes is None or not picture.bits)
    ):
        return Output(store, dtype, picture.limits)
    black, white = picture.limits
    if picture.dtype.kind == "f" or picture.dtype.itemsize > 2:
        whole = picture.whole()
        low, high = float(np.nanmin(whole)), float(np.nanmax(whole))
        black, white = (
            (0.0, 1.0)
            if low >= 1 - NEARLY_ONE and 0.01 < high <= NEARLY_ONE
            else (min(low, 0), high)
        )
    factor = limits[1] / (white - black or 1)
    depth = f"{picture.bits} bits" if picture.bits else picture.dtype
    warnings.warn(
        f"{path}: this format cannot hold {depth}, "
        f"so {black:g} to {white:g} became 0 to {limits[1]:.0f}; write a .tif to keep the values",
        stacklevel=1,
    )
    return Output(store, dtype, limits, factor, -black * factor)
