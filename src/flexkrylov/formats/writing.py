"""Writing a result in the depth of its source, safely."""

from __future__ import annotations

import errno
import math
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .. import notices
from ..backend import arrays, srgb
from ..backend.arrays import Array
from ..backend.compiler.fusion import fused
from ..errors import FileError
from . import memory, pyramids, registry
from .atomic import replacing
from .lazy import Lazy, before_storing
from .picture import Draft, Format, Picture, limits_of
from .statements import Stated, tell_of_losses
from .uncompressed import Key

#: Floating-point or wide integer values up to this are taken to run from 0 to 1.
NEARLY_ONE = 1.5
#: Any sharp photograph overshoots white here and there. Clipping matters if it moves the mean by
#: this share of the range; or, in a measurement, if it takes this share off any one value.
MAX_LOST, MAX_CUT = 2e-3, 0.02


@dataclass
class Output:
    """An array to fill with results, which are rounded and clipped to fit it."""

    store: Any
    dtype: np.dtype[Any]
    limits: tuple[float, float]
    #: A stored value is a result times `factor`, plus `shift`.
    factor: float = 1.0
    shift: float = 0.0
    #: Whether light is put under the sRGB curve.
    curved: bool = False
    #: How many values did not fit; by how much in all, and the most.
    clipped: int = 0
    lost: float = 0.0
    worst: float = 0.0
    #: The axis of the samples, and the one that is alpha, which has no curve.
    alpha: tuple[int, int] | None = None
    takes_any_device = True

    def __setitem__(self, key: Key, values: Array) -> None:
        """Store `values`. They are rounded on their own device, and travel in the file's depth."""
        xp = arrays.namespace(values)
        as_it_is = values.dtype == self.dtype and self.factor == 1 and not self.curved
        if self.dtype.kind != "f" and not as_it_is:
            low, high = self.limits
            values = arrays.cast(values, np.result_type(values.dtype, np.float32))
            if self.curved:
                light, values = values, srgb.to_srgb(values, high / self.factor)
                if (
                    self.alpha
                    and key[self.alpha[0]].start <= self.alpha[1] < key[self.alpha[0]].stop
                ):
                    at = (*[slice(None)] * self.alpha[0], self.alpha[1] - key[self.alpha[0]].start)
                    values[at] = light[at]
            # The largest 64-bit integer rounds up as a float, and would wrap around.
            top = high if high < 2**53 else float(np.nextafter(high, 0))
            values, excess = _fitted(values, self.factor, self.shift, low, top)
            if count := int(xp.count_nonzero(excess)):
                self.clipped += count
                self.lost += float(xp.sum(excess))
                self.worst = max(self.worst, float(xp.max(excess)))
            values = xp.rint(values, out=values)
        values = values.astype(self.dtype, copy=False)
        if arrays.is_cupy(values):
            from ..backend.gpu import transfers

            values = transfers.download(values)
        self.store[key] = values

    def __getitem__(self, key: Key) -> np.ndarray:
        values = np.asarray((self.store[key] - self.shift) / self.factor)
        return srgb.to_linear(values, self.limits[1] / self.factor) if self.curved else values


@fused
def _fitted(m: Any, x: Array, factor: float, shift: float, low: float, high: float) -> Any:
    """Return `x` scaled and within its limits, 0 for NaN; and what rounding would not have cut."""
    x = m.where(abs(x) > -1, x * factor + shift, 0.0)
    inside = m.minimum(m.maximum(x, low), high)
    return inside, m.where(abs(x - inside) > 0.5, abs(x - inside), 0.0)


def output_dtype(path: Path, picture: Picture, *, floating: bool) -> np.dtype[Any]:
    """Return the dtype in which `path` will store `picture`: its own, or the nearest possible."""
    dtypes = registry.to_write(path).dtypes
    if dtypes is None:
        wide = floating or picture.dtype == np.float16
        return np.promote_types(picture.dtype, np.float32) if wide else picture.dtype
    if floating:
        raise FileError(path, "cannot hold floating-point values; write a .tif, .npy or .fits")
    return np.dtype(dtypes[0] if picture.dtype.itemsize == 1 else dtypes[-1])


def _encoding(path: Path, draft: Draft) -> float:
    cost = registry.to_write(path).encoding
    return cost(path, draft) if callable(cost) else cost


def bytes_held(path: Path, drafts: Sequence[Draft], beside: float = 0) -> int:
    """Return how much memory the writing of `path` holds while the work goes on.

    Refuses an output whose encoding would break the limit, with `beside` more bytes in use by then.
    """
    whole = [(d, math.prod(d.picture.pixels.shape)) for d in drafts if _encoding(path, d)]
    held = sum(size * draft.dtype.itemsize for draft, size in whole)
    if whole:
        encoding = max(size * _encoding(path, draft) for draft, size in whole)
        memory.require(path, held + encoding + beside, "encoding", "write a .ome.tif or a .zarr")
    return held


@contextmanager
def create_pictures(
    path: Path, drafts: Sequence[Draft], *, force: bool, discard: bool = False
) -> Iterator[list[Output]]:
    """Yield an output for each of `drafts`. `replacing` says what becomes of them."""
    kind: Format = registry.to_write(path)
    assert kind.create is not None
    size = sum(math.prod(picture.pixels.shape) * dtype.itemsize for picture, dtype in drafts)
    if (
        not _encoding(path, drafts[0])
        and path.suffix.lower() != ".zarr"
        and size > shutil.disk_usage(path.parent).free
    ):
        raise OSError(errno.ENOSPC, f"No space left on device for {size / 1e6:.0f} MB", str(path))
    with replacing(path, force=force, discard=discard) as temporary:
        try:
            with kind.create(temporary, drafts) as stores:
                outputs = [
                    _output(path, picture, _turned(store, picture, kind), dtype)
                    for (picture, dtype), store in zip(drafts, stores, strict=True)
                ]
                yield outputs
        except FileError as error:  # The user knows the file by its final name.
            raise (FileError(path, error.problem) if error.path == temporary else error) from None
    kept = kind.keeps if isinstance(kind.keeps, Stated) else kind.keeps(path, drafts[0])
    tell_of_losses(path, [draft.picture for draft in drafts], kept)
    for output, (picture, dtype) in zip(outputs, drafts, strict=True):
        size, span = math.prod(picture.pixels.shape), output.limits[1] - output.limits[0]
        measured = dtype.itemsize > 1 and picture.color == "grey"
        if output.lost > MAX_LOST * size * span or (measured and output.worst > MAX_CUT * span):
            notices.warn(
                f"{path}: {output.clipped} values ({output.clipped / size:.2%}) were clipped to "
                f"fit {dtype}, by up to {output.worst:.0f}; to keep them, pass --float"
                + ("" if kind.dtypes is None else " and write a .tif"),
                UserWarning,
            )


def _with_gaps(store: Any, picture: Picture, dtype: np.dtype[Any]) -> Any:
    """Return `store` such that it has no data just where the picture has none."""
    if (nodata := picture.nodata) is None:
        return store

    def marked(key: Key, values: np.ndarray) -> np.ndarray:
        values = nodata.put(values, key, nodata.gaps(picture.pixels, key))
        if dtype.kind == "f" and nodata.values:
            values[np.isnan(picture.pixels[key])] = np.nan
        return values

    return before_storing(store, dtype, marked)


def _turned(store: Any, picture: Picture, kind: Format) -> Any:
    """Return `store` such that a viewer shows it the same way up as `picture`."""
    stays = None in (picture.bottom_up, kind.bottom_up) or picture.bottom_up == kind.bottom_up
    if stays or (kind.bottom_up and "fits" in picture.native) or "Y" not in picture.axes:
        return store
    y, shape = picture.axes.index("Y"), picture.pixels.shape

    def mirrored(key: Key) -> Key:
        return (*key[:y], slice(shape[y] - key[y].stop, shape[y] - key[y].start), *key[y + 1 :])

    return Lazy(
        shape,
        picture.dtype,
        lambda key: np.flip(store[mirrored(key)], y),
        lambda key, values: store.__setitem__(mirrored(key), np.flip(values, y)),
    )


def _range(picture: Picture) -> tuple[float, float]:
    """Return the least and the greatest value that is data."""
    low, high = math.inf, -math.inf
    for key in pyramids.blocks(picture.pixels, 1e6):
        values = np.asarray(picture.pixels[key])
        known = np.isfinite(values) & (
            picture.nodata is None or ~picture.nodata.gaps(picture.pixels, key)
        )
        if (values := values[known]).size:
            low, high = min(low, float(values.min())), max(high, float(values.max()))
    return (low, high) if low <= high else (0.0, 1.0)


def _output(path: Path, picture: Picture, store: Any, dtype: np.dtype[Any]) -> Output:
    limits, kind = limits_of(dtype), registry.to_write(path)
    curved = picture.linear and kind.only_srgb
    same = dtype == picture.dtype and (kind.dtypes is None or not picture.bits)
    if (dtype.kind == "f" or same) and not curved:
        return Output(_with_gaps(store, picture, dtype), dtype, picture.limits)
    black, white = picture.limits
    if picture.dtype.kind == "f" or picture.dtype.itemsize > 2:
        low, high = _range(picture)
        black, white = (
            (0.0, 1.0)
            if low >= 1 - NEARLY_ONE and 0.01 < high <= NEARLY_ONE
            else (min(low, 0), high)
        )
    factor = limits[1] / (white - black or 1)
    if curved:
        alpha = None if picture.alpha is None else (picture.axes.index("S"), picture.alpha)
        return Output(store, dtype, limits, factor, curved=True, alpha=alpha)
    depth = f"{picture.bits} bits" if picture.bits else picture.dtype
    notices.warn(
        f"{path}: this format cannot hold {depth}, "
        f"so {black:g} to {white:g} became 0 to {limits[1]:.0f}; write a .tif to keep the values",
        UserWarning,
    )
    return Output(store, dtype, limits, factor, -black * factor)
