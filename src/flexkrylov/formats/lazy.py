"""Arrays whose pieces are worked out when they are asked for."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .uncompressed import Key

#: The order in which the axes of a microscope's file are given.
ORDER = "TCZYXS"


@dataclass(frozen=True)
class Lazy:
    """An array that is indexed with a slice for each axis."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    piece: Callable[[Key], np.ndarray]
    #: Stores a piece, if it can be written to.
    put: Callable[[Key, np.ndarray], object] | None = None

    def __getitem__(self, key: Key) -> np.ndarray:
        return self.piece(key)

    def __setitem__(self, key: Key, values: np.ndarray) -> None:
        assert self.put is not None
        self.put(key, values)


def before_storing(store: Any, dtype: Any, change: Callable[[Key, np.ndarray], np.ndarray]) -> Lazy:
    """Return `store`, such that each piece undergoes a `change` on its way in."""
    return Lazy(
        store.shape,
        dtype,
        lambda key: store[key],
        lambda key, x: store.__setitem__(key, change(key, x)),
    )


def transposed(array: Any, order: Sequence[int]) -> Lazy:
    """Return `array` with its axes in this `order`, to read or to write."""
    back = np.argsort(order).tolist()

    def own(key: Key) -> Key:
        return tuple(key[n] for n in back)

    return Lazy(
        tuple(array.shape[n] for n in order),
        array.dtype,
        lambda key: np.transpose(array[own(key)], order),
        lambda key, values: array.__setitem__(own(key), values.transpose(back)),
    )


def extent(key: Key) -> tuple[int, ...]:
    """Return the shape of the piece `key`."""
    return tuple(part.stop - part.start for part in key)


def paste(piece: np.ndarray, key: Key, block: np.ndarray, corner: tuple[int, ...]) -> None:
    """Copy into the `piece` at `key` what it shares with the `block` that begins at `corner`."""
    ends = [
        (max(part.start, at), min(part.stop, at + n))
        for part, at, n in zip(key, corner, block.shape, strict=True)
    ]
    here, there = (
        tuple(slice(a - at, max(a, b) - at) for (a, b), at in zip(ends, origin, strict=True))
        for origin in ([part.start for part in key], corner)
    )
    piece[here] = block[there]


def from_frames(
    sizes: dict[str, int], inner: str, dtype: np.dtype[Any], frame: Callable[..., np.ndarray]
) -> tuple[Lazy, str]:
    """Return the array with the axes in `sizes`, and their letters in the usual order.

    `frame` is given an index for each axis that is not in `inner`, and returns those axes.
    """
    axes = "".join(sorted(sizes, key=ORDER.index))
    outer, order = [a for a in axes if a not in inner], [inner.index(a) for a in axes if a in inner]

    def read(key: Key) -> np.ndarray:
        parts, piece = dict(zip(axes, key, strict=True)), np.empty(extent(key), dtype)
        for at in itertools.product(*(range(parts[a].start, parts[a].stop) for a in outer)):
            index = dict(zip(outer, at, strict=True))
            place = tuple(index[a] - parts[a].start if a in index else slice(None) for a in axes)
            piece[place] = frame(**index)[tuple(parts[a] for a in inner)].transpose(order)
        return piece

    return Lazy(tuple(sizes[a] for a in axes), dtype, read), axes
