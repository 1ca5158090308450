"""Opening an image file of any format."""

from __future__ import annotations

import errno
import logging
import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from .. import notices
from ..errors import FileError, MissingExtraError
from . import alpha, registry
from .lazy import Lazy
from .picture import Picture, Request
from .uncompressed import Key

#: These say nothing against the file.
MACHINE_FAULTS = (errno.EIO, errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ESTALE)
#: How decoders tell of a sound file that they cannot read.
UNSUPPORTED = r"not supported|not implemented|requires the|codec not available"

# What these log is either harmless or comes again as an error.
for _library in ("imagecodecs", "tifffile"):
    logging.getLogger(_library).addHandler(logging.NullHandler())


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Turn whatever a decoder raises into an error that names the file."""
    try:
        yield
    except (FileError, MemoryError):
        raise
    except MissingExtraError as error:
        raise FileError(path, str(error)) from error
    except PermissionError as error:
        raise FileError(path, "permission denied; make it readable") from error
    except Exception as error:
        if isinstance(error, Warning) or getattr(error, "errno", None) in MACHINE_FAULTS:
            raise
        cause = " ".join(str(error).split()) or type(error).__name__
        if type(error).__name__ == "DecompressionBombError":
            raise FileError(path, f"is too large for its decoder ({cause}); save a TIFF") from error
        if isinstance(error, NotImplementedError) or re.search(UNSUPPORTED, cause):
            raise FileError(
                path, f"is stored in a way that is not read ({cause}); export it as a TIFF"
            ) from error
        raise FileError(
            path, f"is damaged or cut short ({cause}); copy or export it again"
        ) from error


@dataclass(frozen=True)
class _Pixels:
    """A file's pixels. Pieces come in this machine's byte order."""

    path: Path
    stored: Any
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @property
    def in_memory(self) -> bool:
        """Whether they have been decoded whole."""
        return isinstance(self.stored, np.ndarray)

    def __getitem__(self, key: Key) -> np.ndarray:
        with _blaming(self.path):
            return np.asarray(self.stored[key], self.dtype)


def split_name(name: str | os.PathLike[str]) -> tuple[Path, int | str | None]:
    """Return the file in a name such as `file.fits[2]` or `file.fits[SCI,1]`, and its image."""
    match = re.fullmatch(r"(.+)\[\s*(\d+|[A-Za-z][\w ,-]*)\s*\]", os.fspath(name))
    if not match or os.path.lexists(name):
        return Path(name), None
    return Path(match[1]), int(match[2]) if match[2].isdecimal() else match[2]


class _Counted(BaseException):
    """Ends a reader, whatever errors it catches, once it has listed the images."""


class _Counting(Request):
    def choose(self, numbers: Sequence[int], others: Sequence[int] = ()) -> NoReturn:
        raise _Counted(*numbers)

    def admit(self, *_: Any, **__: Any) -> NoReturn:
        raise _Counted(0)


def image_numbers(path: Path) -> tuple[int, ...]:
    """Return the numbers of a file's images, and decode none. A file that is faulty has one."""
    with ExitStack() as stack, notices.silenced(), suppress(Exception):
        try:
            registry.to_read(path).read(_Counting(path, stack))
        except _Counted as counted:
            return counted.args
    return (0,)


@contextmanager
def open_one(name: str | os.PathLike[str], max_pixels: int | None = None) -> Iterator[Picture]:
    """Yield the picture in a file of which only one can be used."""
    path, image = split_name(name)
    with open_picture(path, max_pixels, image=image) as picture:
        if image is None and len(picture.numbers) > 1:
            notices.warn(
                f"{path}: of its {len(picture.numbers)} images, number {picture.number} is used; "
                f"to choose, name it as {path}[{picture.numbers[1]}]",
            )
        yield picture


@contextmanager
def open_picture(
    path: Path,
    max_pixels: int | None = None,
    max_bytes: float = math.inf,
    image: int | str | None = None,
) -> Iterator[Picture]:
    """Yield the picture in `path`; `Request` explains the rest."""
    with ExitStack() as stack:
        with _blaming(path):
            picture = registry.to_read(path).read(
                Request(path, stack, max_pixels, max_bytes, image)
            )
        if image not in (None, picture.number) and not isinstance(image, str):
            raise FileError(path, f"has no image {image}, only one; leave out --image")
        shape, dtype = tuple(picture.pixels.shape), picture.dtype
        if not shape or 0 in shape or dtype.kind not in "biuf":
            raise FileError(path, f"holds {dtype} of shape {shape}; pass an image of real numbers")
        dtype = np.dtype(np.float32) if dtype.kind == "b" else dtype
        if picture.premultiplied:
            picture = alpha.divided(picture)
        pixels = _Pixels(path, picture.pixels, shape, dtype)
        yield replace(picture, pixels=pixels, mask=_with_nodata(picture, pixels))


def _with_nodata(picture: Picture, pixels: _Pixels) -> Any:
    """Return the picture's mask, which is also true where it has no data."""
    if (nodata := picture.nodata) is None or not nodata.values:
        return picture.mask

    def gaps(key: Key) -> np.ndarray:
        gone = nodata.gaps(pixels, key)
        return gone if picture.mask is None else np.asarray(gone | picture.mask[key])

    return Lazy(pixels.shape, np.dtype(bool), gaps)
