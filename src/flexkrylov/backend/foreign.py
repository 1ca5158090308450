"""The image objects of other libraries, with what `np.asarray` would strip from them."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np


def is_instance(value: object, module: str, name: str) -> bool:
    """Say whether `value` is of a class of `module`, without importing it.

    The class may be missing from a module that another thread is still importing.
    """
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def is_pillow(value: object) -> bool:
    """Say whether `value` is an image of Pillow."""
    return is_instance(value, "PIL.Image", "Image")


def shown(image: Any, *, keyed_alpha: bool = False) -> Any:
    """Return a Pillow image in a mode whose values are what it shows, with any alpha last.

    With `keyed_alpha`, a grey level or a colour that is named as transparent makes an alpha band.
    """
    if image.mode in ("P", "PA"):
        colors = np.asarray(image.convert("RGBA"))
        grey = (colors[..., :3] == colors[..., :1]).all()
        return image.convert("RGBA").convert(
            ("L" if grey else "RGB") + "A" * bool(colors[..., 3].min() < 255)
        )
    if keyed_alpha and _is_keyed(image):
        return image.convert(image.mode + "A")
    modes = {"YCbCr": "RGB", "HSV": "RGB", "RGBX": "RGB", "RGBa": "RGBA", "La": "LA"}
    return image.convert(modes[image.mode]) if image.mode in modes else image


def _is_keyed(image: Any) -> bool:
    return image.mode in ("L", "RGB") and "transparency" in image.info


def unwrapped(value: Any) -> tuple[Any, Any]:
    """Return the values of an object, and where it says that they are not valid, or None."""
    if is_pillow(value) and _is_keyed(value):
        hidden = np.asarray(shown(value, keyed_alpha=True))[..., -1] == 0
        values, mask = np.asarray(value), hidden[..., None] if value.mode == "RGB" else hidden
    elif is_pillow(value):
        return np.asarray(shown(value)), None
    elif is_instance(value, "astropy.io.fits.hdu.base", "_BaseHDU"):
        return value.data, None
    elif is_instance(value, "astropy.nddata", "NDData"):
        values, mask = value.data, value.mask
    elif is_instance(value, "astropy.utils.masked", "Masked"):
        values, mask = value.unmasked, value.mask
    elif is_instance(value, "numpy.ma", "MaskedArray"):
        values, mask = value.data, value.mask
    elif is_instance(getattr(value, "_meta", None), "numpy.ma", "MaskedArray"):
        masked = sys.modules["dask.array"].ma
        return masked.getdata(value), masked.getmaskarray(value)
    else:
        return value, None
    return values, np.broadcast_to(mask, np.shape(values)) != 0 if np.any(mask) else None
