"""FITS, through astropy. The pixels stay in their stored order, with the bottom row first."""

from __future__ import annotations

import gzip
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import notices
from ..checks import import_extra
from ..errors import FileError
from .picture import Draft, Format, Picture, Request
from .statements import Stated

#: These describe how the old values were stored.
STALE_CARDS = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")
#: Extensions that describe an image's pixels, and are copied as they are.
COMPANIONS = (
    *("ERR", "ERROR", "UNCERT", "SIGMA", "VAR", "VARIANCE", "IVAR", "RMS", "WHT", "WEIGHT"),
    *("INVVAR", "DQ", "MASK", "BPM", "FLAGS", "CTX", "CON", "EXP", "EXPOSURE", "PSF", "PSFIMAGE"),
)
#: By an extension's name, where it says that a pixel holds no data. The lowest bit of a DQ plane
#: does so for Hubble and for Webb; its others are often mere remarks.
BAD: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    **dict.fromkeys(("MASK", "BPM"), lambda x: x != 0),
    **dict.fromkeys(("WHT", "WEIGHT", "IVAR", "INVVAR"), lambda x: ~(x > 0)),
    **dict.fromkeys(("ERR", "ERROR", "VAR", "VARIANCE", "RMS", "SIGMA"), lambda x: ~np.isfinite(x)),
    "DQ": lambda x: x % 2 == 1,
}
#: The types of axis in the FITS standard that are not in space, and some usual others.
TIMES = "TIME|UTC|TAI|TT|TDB|MJD|JD"
NOT_IN_SPACE = f"{TIMES}|WAV|AWAV|FREQ|ENER|VRAD|VOPT|VELO|FELO|ZOPT|BETA|STOKES|LAMBDA|BAND|FILTER"


def _read(request: Request) -> Picture:
    fits = import_extra("astropy.io.fits", "fits", "a FITS file")
    with notices.silenced():  # Real headers break many rules that do not matter here.
        units = request.stack.enter_context(
            fits.open(request.path, memmap=False, lazy_load_hdus=False)
        )
        for unit in units:
            _mend(unit.header)
        _check_whole(request.path, units)
        images = [i for i, u in enumerate(units) if u.is_image and u.shape and all(u.shape)]
        if not images:
            raise FileError(request.path, "holds no image; pass a FITS file with an image HDU")
        science = [i for i in images if units[i].name == "SCI"]
        science = science or [i for i in images if units[i].name not in COMPANIONS] or images
        index = _numbered(request, units).choose(science, images)
        unit = units[index]
        request.admit(unit.shape, streamed=False)
        header = {**_cards(units[0].header), **_cards(unit.header)}
        pixels, mask = unit.data, _mask(units, index, len(science), header)
    # Three planes are how colour is stored, unless the third axis is something that has a name.
    color = pixels.shape[:-2] == (3,) and header.get("CTYPE3", "RGB").upper() in (
        "",
        "RGB",
        "LINEAR",
    )
    pattern = header.get("BAYERPAT") or header.get("COLORTYP", "")
    return Picture(
        pixels,
        "SYX" if color else _axes(header, pixels.ndim),
        "rgb" if color else "grey",
        bottom_up=header.get("ROWORDER", "").upper() != "TOP-DOWN",
        mosaic=pattern if sorted(pattern.upper()) == list("BGGR") and not color else "",
        mask=mask,
        number=index,
        numbers=tuple(science),
        oversampling=_oversampling(header),
        native={
            "fits": units,
            "row order stated": "ROWORDER" in header,
            "has coordinates": "CTYPE1" in header,
        },
    )


def _axes(header: dict[str, str], ndim: int) -> str:
    """Return the letters of the axes. One that is named as bands or as time is no depth."""
    axes = "YX"[-ndim:]
    for n in range(3, ndim + 1):
        in_space = not re.match(NOT_IN_SPACE, kind := header.get(f"CTYPE{n}", "").upper())
        wanted = "Z" if in_space else "TC" if re.match(TIMES, kind) else "CT"
        axes = next((letter for letter in wanted if letter not in axes), "Q") + axes
    return axes


def _oversampling(header: dict[str, str]) -> float:
    """Return what STPSF and similar programs state in a PSF's header."""
    stated = header.get("DET_SAMP", header.get("OVERSAMP", ""))
    return float(stated) or 1.0 if re.fullmatch(r"\d+\.?\d*", stated) else 1.0


def _check_whole(path: Path, units: Any) -> None:
    """Refuse a file that is cut short. astropy drops an HDU that it cannot finish reading."""
    last = units.fileinfo(len(units) - 1)
    end = last["datLoc"] + last["datSpan"]
    with path.open("rb") as plain:
        packed = plain.read(2) == b"\x1f\x8b"
    with (gzip.open if packed else open)(path, "rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(min(end, size))
        following = bytes(file.read(8))
    promised = units[0].header.get("NEXTEND")
    if size < end or (following and b"XTENSION".startswith(following)):
        raise FileError(path, "cut short in its last HDU; copy or export it again")
    if isinstance(promised, int) and promised >= len(units):
        notices.warn(
            f"{path}: has {len(units) - 1} extensions where its header names {promised}, so it may "
            "be cut short"
        )


def _cards(header: Any) -> dict[str, str]:
    names = ["BAYERPAT", "COLORTYP", "ROWORDER", "BLANK", "BZERO", "DET_SAMP", "OVERSAMP"]
    names += [f"CTYPE{n}" for n in range(1, 6)]
    return {name: str(header[name]).strip() for name in names if name in header}


def _numbered(request: Request, units: Any) -> Request:
    """Return the request with the number of an HDU that it gives by name, or name and version."""
    if not isinstance(request.image, str):
        return request
    name, _, version = (part.strip() for part in request.image.partition(","))
    for i, unit in enumerate(units):
        if unit.name == name.upper() and version in ("", str(unit.ver)):
            return replace(request, image=i)
    return request


def _mask(units: Any, index: int, images: int, header: dict[str, str]) -> np.ndarray | None:
    pixels, masks = units[index].data, []
    for unit in units:
        mine = images == 1 or unit.ver == units[index].ver
        beside = unit.name in BAD and unit is not units[index] and mine and unit.is_image
        # A plane that calls every pixel bad was never filled in.
        if beside and unit.shape == pixels.shape and not (bad := BAD[unit.name](unit.data)).all():
            masks.append(bad)
    if pixels.dtype.kind in "iu" and "BLANK" in header:  # astropy makes NaN of it only in floats.
        masks.append(pixels == float(header["BLANK"]) + float(header.get("BZERO", 0)))
    return np.any(masks, axis=0) if masks else None


@contextmanager
def _create(path: Path, drafts: Sequence[Draft]) -> Iterator[list[np.ndarray]]:
    fits = import_extra("astropy.io.fits", "fits", "a FITS file")
    stores = [np.empty(picture.pixels.shape, dtype) for picture, dtype in drafts]
    yield stores
    source, checksum = drafts[0].picture.native.get("fits"), False
    units = list(
        source or [fits.ImageHDU() if i else fits.PrimaryHDU() for i in range(len(drafts))]
    )
    for n, ((picture, _), pixels) in enumerate(zip(drafts, stores, strict=True)):
        index = picture.number if source else n
        header = fits.Header(units[index].header.cards, copy=True)
        checksum |= "CHECKSUM" in header
        for card in STALE_CARDS:
            header.remove(card, ignore_missing=True)
        if not source and picture.bottom_up is False:
            header["ROWORDER"] = "BOTTOM-UP"
        for name, lines in (
            ("COMMENT", picture.description.splitlines()),
            ("HISTORY", picture.history),
        ):
            for line in lines:
                header[name] = line.encode("unicode_escape").decode()
        data = np.moveaxis(pixels, picture.axes.index("S"), 0) if "S" in picture.axes else pixels
        if path.suffix.lower() == ".fz":  # With no quantisation, which would lose digits.
            units[index] = fits.CompImageHDU(
                data, header, compression_type="GZIP_2", quantize_level=0
            )
        else:
            units[index] = (fits.ImageHDU if index else fits.PrimaryHDU)(data, header)
    if not isinstance(units[0], fits.PrimaryHDU):
        units.insert(0, fits.PrimaryHDU())
    with notices.silenced():
        fits.HDUList(units).writeto(path, output_verify="silentfix+ignore", checksum=checksum)


def _mend(header: Any) -> None:
    """Put a space for each character that FITS does not allow in a header, such as a tab."""
    for card in header.cards:
        if card._image:  # Every public way to the text would raise the error that is to be avoided.
            card._image = re.sub(r"[^ -~]", " ", card._image)


FORMAT = Format(_read, _create, streams=False, several=True, bottom_up=True, keeps=Stated.HEADER)
