"""Uncompressed pixels in a file, read and written in pieces."""

from __future__ import annotations

import io
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import FileError

Key = tuple[slice, ...]


@dataclass(frozen=True)
class RawArray:
    """A C-ordered array that starts at `offset` in `path`.

    Not a memory map: its pages would count as resident, and a full disk would be a crash.
    """

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @property
    def end(self) -> int:
        """Where in the file the array ends."""
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    def checked(self) -> RawArray:
        """Return this array, if the file is long enough for it."""
        if (size := self.path.stat().st_size) < self.end:
            raise FileError(
                self.path, f"cut short: {size} bytes of {self.end}; copy or export it again"
            )
        return self

    def __getitem__(self, key: Key) -> np.ndarray:
        piece = self._piece(key)
        with self.path.open("rb", buffering=0) as file:
            for run in self._runs(file, key, piece):
                rest = run
                while rest:
                    if not (count := file.readinto(rest)):
                        raise FileError(self.path, "cut short while it was being read")
                    rest = rest[count:]
        return piece.astype(self.dtype.newbyteorder("="), copy=False)

    def __setitem__(self, key: Key, values: np.ndarray) -> None:
        with self.path.open("r+b") as file:
            for run in self._runs(file, key, np.ascontiguousarray(values, self.dtype)):
                file.write(run)

    def _piece(self, key: Key) -> np.ndarray:
        return np.empty([part.stop - part.start for part in key], self.dtype)

    def _runs(self, file: io.IOBase, key: Key, piece: np.ndarray) -> Iterator[memoryview]:
        """Seek to each contiguous run of `key`, and yield its bytes in `piece`."""
        axis = max([i for i, n in enumerate(piece.shape) if n < self.shape[i]], default=0)
        strides = [math.prod(self.shape[i + 1 :]) * self.dtype.itemsize for i in range(piece.ndim)]
        first = self.offset + sum(
            part.start * stride for part, stride in zip(key, strides, strict=True)
        )
        for index in np.ndindex(piece.shape[:axis]):
            file.seek(first + sum(i * stride for i, stride in zip(index, strides, strict=False)))
            yield piece[index].reshape(-1).view(np.uint8).data


@dataclass(frozen=True)
class Interleaved:
    """A file's array whose last axis holds samples, of which a piece may want only some.

    All of a pixel's samples are moved together: one by one would take a seek for each pixel.
    """

    raw: RawArray

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array."""
        return self.raw.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        """The dtype of the array."""
        return self.raw.dtype

    def __getitem__(self, key: Key) -> np.ndarray:
        return self.raw[(*key[:-1], slice(0, self.shape[-1]))][..., key[-1]]

    def __setitem__(self, key: Key, values: np.ndarray) -> None:
        whole = (*key[:-1], slice(0, self.shape[-1]))
        if values.shape[-1] < self.shape[-1]:
            piece = self.raw[whole]
            piece[..., key[-1]] = values
            values = piece
        self.raw[whole] = values


#: A last axis up to this long is moved whole.
MAX_INTERLEAVED = 32


def raw_array(
    path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any]
) -> RawArray | Interleaved:
    """Return the array at `offset` in `path`."""
    raw = RawArray(path, offset, tuple(shape), dtype).checked()
    return Interleaved(raw) if len(shape) > 1 and shape[-1] <= MAX_INTERLEAVED else raw
