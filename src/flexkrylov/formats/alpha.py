"""Alpha, and colours that are stored times it. A step in alpha is no edge of the picture."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .lazy import Lazy
from .picture import Picture
from .uncompressed import Key


def opacity(picture: Picture, key: Key) -> np.ndarray:
    """Return what each sample at `key` is stored times: alpha from 0 to 1, but 1 for alpha."""
    assert picture.alpha is not None
    axis, own = picture.axes.index("S"), slice(picture.alpha, picture.alpha + 1)
    shares = picture.pixels[(*key[:axis], own, *key[axis + 1 :])] / np.float32(picture.limits[1])
    samples = np.arange(key[axis].start, key[axis].stop).reshape(-1, *[1] * (len(key) - 1 - axis))
    return np.where(samples < picture.alpha, shares, 1)


def times(piece: np.ndarray, factors: np.ndarray, white: float) -> np.ndarray:
    """Return the product in the dtype of `piece`."""
    product = piece * factors
    whole = piece.dtype.kind != "f"
    return np.asarray(np.rint(product).clip(max=white) if whole else product, piece.dtype)


def is_mostly_translucent(picture: Picture) -> bool:
    """Say whether most of what shows, in the middle of the picture, is not opaque."""
    assert picture.alpha is not None
    sizes = zip(picture.axes, picture.pixels.shape, strict=True)
    key = {a: slice(max(n // 2 - 256, 0), min(n // 2 + 256, n)) for a, n in sizes}
    values = picture.pixels[tuple((key | {"S": slice(picture.alpha, picture.alpha + 1)}).values())]
    return bool(np.count_nonzero(values % picture.limits[1]) > np.count_nonzero(values) / 2)


def divided(stored: Picture) -> Picture:
    """Return the picture with the colours themselves, whose rounding grows as alpha falls."""

    def factors(key: Key) -> np.ndarray:
        shares = opacity(stored, key)
        return 1 / np.where(shares > 0, shares, 1)

    def colours(key: Key) -> np.ndarray:
        return times(np.asarray(stored.pixels[key]), factors(key), stored.limits[1])

    shape = tuple(stored.pixels.shape)
    errors = None if stored.dtype.kind == "f" else Lazy(shape, np.dtype(np.float32), factors)
    pixels = Lazy(shape, stored.dtype, colours)
    return replace(stored, pixels=pixels, errors=errors, errors_are_relative=True)
