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
from . import registry
from .atomic import replacing
from .picture import Draft, Format, Picture, limits_of
from .pyramids import is_nodata, with_nodata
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
    takes_any_device = True

    def __setitem__(self, key: Key, values: Array) -> None:
        """Store `values`. They are rounded on their own device, and travel in the file's depth."""
        xp = arrays.namespace(values)
        if self.dtype.kind != "f" and not (values.dtype == self.dtype and self.factor == 1):
            low, high = self.limits
            values = arrays.cast(values, np.result_type(values.dtype, np.float32))
            if self.curved:
                values = srgb.to_srgb(values, high / self.factor)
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


def bytes_held(path: Path, picture: Picture, dtype: np.dtype[Any]) -> int:
    """Return how much memory the writing of `path` holds while the work goes on."""
    streams = registry.to_write(path).streams and not picture.bits
    return 0 if streams else math.prod(picture.pixels.shape) * dtype.itemsize


@contextmanager
def create_pictures(path: Path, drafts: Sequence[Draft], *, force: bool) -> Iterator[list[Output]]:
    """Yield an output for each of `drafts`. They are at `path` once the block ends well."""
    kind: Format = registry.to_write(path)
    assert kind.create is not None
    size = sum(math.prod(picture.pixels.shape) * dtype.itemsize for picture, dtype in drafts)
    if (
        kind.streams
        and path.suffix.lower() != ".zarr"
        and size > shutil.disk_usage(path.parent).free
    ):
        raise OSError(errno.ENOSPC, f"No space left on device for {size / 1e6:.0f} MB", str(path))
    with replacing(path, force=force) as temporary:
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


@dataclass(frozen=True)
class _UpsideDown:
    """A store whose rows, along `axis`, run the other way."""

    store: Any
    axis: int

    def _key(self, key: Key) -> Key:
        n, rows = self.store.shape[self.axis], key[self.axis]
        return (*key[: self.axis], slice(n - rows.stop, n - rows.start), *key[self.axis + 1 :])

    def __setitem__(self, key: Key, values: np.ndarray) -> None:
        self.store[self._key(key)] = np.flip(values, self.axis)

    def __getitem__(self, key: Key) -> np.ndarray:
        return np.flip(np.asarray(self.store[self._key(key)]), self.axis)


@dataclass(frozen=True)
class _WithGaps:
    """A store that has no data just where the picture has none."""

    store: Any
    picture: Picture

    def __setitem__(self, key: Key, values: np.ndarray) -> None:
        nodata = self.picture.nodata
        assert nodata is not None
        self.store[key] = with_nodata(values, is_nodata(self.picture.pixels[key], nodata), nodata)

    def __getitem__(self, key: Key) -> np.ndarray:
        return np.asarray(self.store[key])


def _turned(store: Any, picture: Picture, kind: Format) -> Any:
    """Return `store` such that a viewer shows it the same way up as `picture`."""
    stays = None in (picture.bottom_up, kind.bottom_up) or picture.bottom_up == kind.bottom_up
    if stays or (kind.bottom_up and "fits" in picture.native) or "Y" not in picture.axes:
        return store
    return _UpsideDown(store, picture.axes.index("Y"))


def _output(path: Path, picture: Picture, store: Any, dtype: np.dtype[Any]) -> Output:
    limits = limits_of(dtype)
    if dtype.kind == "f" or (
        dtype == picture.dtype and (registry.to_write(path).dtypes is None or not picture.bits)
    ):
        return Output(
            store if picture.nodata is None else _WithGaps(store, picture), dtype, picture.limits
        )
    black, white = picture.limits
    if picture.dtype.kind == "f" or picture.dtype.itemsize > 2:
        whole = picture.whole()
        if picture.nodata is not None and (valid := whole[~is_nodata(whole, picture.nodata)]).size:
            whole = valid
        low, high = float(np.nanmin(whole)), float(np.nanmax(whole))
        black, white = (
            (0.0, 1.0)
            if low >= 1 - NEARLY_ONE and 0.01 < high <= NEARLY_ONE
            else (min(low, 0), high)
        )
    factor = limits[1] / (white - black or 1)
    if picture.linear and registry.to_write(path).only_srgb:
        return Output(store, dtype, limits, factor, curved=True)
    depth = f"{picture.bits} bits" if picture.bits else picture.dtype
    notices.warn(
        f"{path}: this format cannot hold {depth}, "
        f"so {black:g} to {white:g} became 0 to {limits[1]:.0f}; write a .tif to keep the values",
        UserWarning,
    )
    return Output(store, dtype, limits, factor, -black * factor)
