"""Pixels that hold no data. They are left out of the fit, and an output has the same ones."""

from __future__ import annotations

import base64
import contextlib
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .uncompressed import Key

#: The attributes that name such values, in the CF conventions and in rioxarray.
ATTRIBUTES = ("_FillValue", "missing_value", "nodata")
#: How the names of attributes begin that describe the old values.
STALE = ("actual_range", "STATISTICS_")


@dataclass(frozen=True)
class NoData:
    """The values that mark a gap. NaN always does."""

    values: tuple[float, ...] = ()
    #: If the values are the samples of one colour, which a gap has all of: the axis of the samples.
    axis: int | None = None

    @classmethod
    def stated(cls, values: Any, dtype: np.dtype[Any], axis: int | None = None) -> NoData:
        """Read numbers, lists or texts as values of `dtype`, leaving out what it cannot hold."""
        parts = (part for value in values for part in np.ravel(value).tolist())
        held = tuple(x for part in parts if (x := _held(part, dtype)) is not None)
        return cls(held, axis if held else None)

    @classmethod
    def in_attributes(cls, attributes: Mapping[Any, Any], dtype: np.dtype[Any]) -> NoData:
        """Return what the attributes of an array state."""
        return cls.stated([attributes.get(name) for name in ATTRIBUTES], dtype)

    @property
    def value(self) -> float | None:
        """The one number with which a format that has no more can mark all the gaps."""
        return self.values[0] if self.values and len(set(self._colour)) < 2 else None

    @property
    def _colour(self) -> tuple[float, ...]:
        return () if self.axis is None else self.values

    def _markers(self, key: Key) -> list[Any]:
        if self.axis is None:
            return list(self.values)
        return [np.reshape(self.values[key[self.axis]], (-1, *[1] * (len(key) - 1 - self.axis)))]

    def marks(self, piece: Any, key: Key = ()) -> Any:
        """Return where `piece`, which lies at `key`, has a value of a gap."""
        found = piece != piece
        for marker in self._markers(key):
            found = found | (piece == marker)
        return found

    def gaps(self, pixels: Any, key: Key) -> np.ndarray:
        """Return the gaps in a piece of `pixels`."""
        if (axis := self.axis) is None:
            return np.asarray(self.marks(pixels[key]))
        whole = (*key[:axis], slice(0, len(self.values)), *key[axis + 1 :])
        found = self.marks(pixels[whole], whole).all(axis, keepdims=True)
        return np.repeat(found, key[axis].stop - key[axis].start, axis)

    def put(self, piece: np.ndarray, key: Key, gaps: np.ndarray) -> np.ndarray:
        """Return `piece` marked at `gaps`, and only there: other values move off by one step."""
        markers = [np.asarray(marker, piece.dtype) for marker in self._markers(key)]
        for marker in markers:
            beside = marker
            while any(np.any(beside == other) for other in markers):
                if piece.dtype.kind == "f":
                    beside = np.nextafter(beside, (marker <= 0).astype(piece.dtype))
                else:  # Toward the middle of the range.
                    low = marker < np.iinfo(piece.dtype).max // 2
                    beside = np.where(low, beside + low, beside - ~low)
            piece = np.where(piece == marker, beside, piece)
        return np.where(gaps, markers[0] if markers else np.nan, piece).astype(piece.dtype)


def _held(value: Any, dtype: np.dtype[Any]) -> float | None:
    if isinstance(value, str) and re.fullmatch(r"[\w+/]{11}=", value):  # xarray's, in Zarr 3.
        value = np.frombuffer(base64.b64decode(value), "<f8")[0]
    with contextlib.suppress(TypeError, ValueError):
        number = float(value.replace(",", ".") if isinstance(value, str) else value)
        if dtype.kind == "f":
            most = float(np.finfo(dtype).max)  # The lowest float is often written rounded.
            finite = math.isfinite(number)
            return float(dtype.type(np.clip(number, -most, most))) if finite else number
        whole = value if isinstance(value, int) else int(number) if number.is_integer() else None
        if whole is not None and np.iinfo(dtype).min <= whole <= np.iinfo(dtype).max:
            return whole
    return None
