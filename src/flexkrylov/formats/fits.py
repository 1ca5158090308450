"""FITS, through astropy."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..checks import import_extra
from .picture import FileError, Format, Picture, Request

#: These describe how the old values were stored.
STALE_CARDS = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")


def _read(request: Request) -> Picture:
    fits = import_extra("astropy.io.fits", "fits", "a FITS file")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Real headers break many rules that do not matter here.
        warnings.filterwarnings("error", ".*truncated")
        units = request.stack.enter_context(
            fits.open(request.path, memmap=False, lazy_load_hdus=False)
        )
        images = [
            i for i, unit in enumerate(units) if unit.is_image and unit.shape and all(unit.shape)
        ]
        if not images:
            raise FileError(request.path, "holds no image; pass a FITS file with an image HDU")
        index = next((i for i in images if units[i].name == "SCI"), images[0])
        request.admit(units[index].shape, streamed=False)
        pixels = units[index].data
    if len(images) > 1:
        warnings.warn(
            f"{request.path}: of its {len(images)} images, HDU {index} is used", stacklevel=1
        )
    axes = "ZYX"[-pixels.ndim :].rjust(pixels.ndim, "Q")
    return Picture(pixels, axes, native={"fits": (units, index)})


@contextmanager
def _create(path: Path, picture: Picture, dtype: np.dtype[Any]) -> Iterator[np.ndarray]:
    fits = import_extra("astropy.io.fits", "fits", "a FITS file")
    pixels = np.empty(picture.pixels.shape, dtype)
    yield pixels
    units, index = picture.native.get("fits", ([fits.PrimaryHDU()], 0))
    header = units[index].header.copy()
    checksum = "CHECKSUM" in header
    for card in STALE_CARDS:
        header.remove(card, ignore_missing=True)
    header.add_history(f"Written by flexkrylov {__version__}")
    data = np.moveaxis(pixels, picture.axes.index("S"), 0) if "S" in picture.axes else pixels
    unit = (fits.ImageHDU if index else fits.PrimaryHDU)(data, header)
    units = fits.HDUList([unit if i == index else other for i, other in enumerate(units)])
    units.writeto(path, output_verify="silentfix+ignore", checksum=checksum)


FORMAT = Format(_read, _create, streams=False)
