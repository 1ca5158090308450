"""FITS, through astropy. The pixels stay in their stored order, with the bottom row first."""

from __future__ import annotations

import gzip
import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import notices
from ..checks import import_extra
from ..errors import FileError
from . import fits_planes
from .picture import Draft, Format, Picture, Request
from .statements import Stated

#: These describe how the old values were stored.
STALE_CARDS = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")
#: For each pixel, what it takes to turn a plane of errors or weights into deviations.
ERROR_BYTES = 20
ARCSECONDS = {"deg": 3600.0, "arcmin": 60.0, "arcsec": 1.0, "mas": 1e-3}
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
        science = science or [i for i in images if not fits_planes.role(units[i])] or images
        index = _numbered(request, units).choose(science, images)
        unit = units[index]
        header = {**_cards(units[0].header), **_cards(unit.header)}
        beside = fits_planes.beside(units, index, science)
        depth = sum(_decoding(x.header) for x in (unit, *beside))
        request.admit(unit.shape, math.prod(unit.shape) * (depth + ERROR_BYTES * bool(beside)))
        pixels, mask = unit.data, fits_planes.mask(unit.data, beside, header)
        errors = fits_planes.errors(pixels, beside, mask)
        arcseconds = _arcseconds(unit.header) or _arcseconds(units[0].header)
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
        **errors,
        instrument=True,
        number=index,
        numbers=tuple(science),
        arcseconds=arcseconds,
        oversampling=_oversampling(header),
        native={
            "fits": units,
            "may be a volume": color,
            "has planes": bool(beside),
            "row order stated": "ROWORDER" in header,
            "has coordinates": "CTYPE1" in header,
        },
    )


def _decoding(header: Any) -> float:
    """Return the bytes that it takes to read a value. A scaled one becomes a float."""
    return float(
        abs(header["BITPIX"]) / 4 + 8 * (header.get("BSCALE", 1) != 1 or "BLANK" in header)
    )


def _encoding(_: Path, draft: Draft) -> float:
    """Return the bytes for each value that writing takes. What is only copied is loaded too."""
    units, picture = draft.picture.native.get("fits", ()), draft.picture
    copied = sum(unit.size for n, unit in enumerate(units) if n not in picture.numbers)
    return float(3 * draft.dtype.itemsize + 1.5 * copied / math.prod(picture.pixels.shape))


def _axes(header: dict[str, str], ndim: int) -> str:
    """Return the letters of the axes. One that is named as bands or as time is no depth."""
    axes = "YX"[-ndim:]
    for n in range(3, ndim + 1):
        in_space = not re.match(NOT_IN_SPACE, kind := header.get(f"CTYPE{n}", "").upper())
        wanted = "Z" if in_space else "TC" if re.match(TIMES, kind) else "CT"
        axes = next((letter for letter in wanted if letter not in axes), "Q") + axes
    return axes


def _arcseconds(header: Any) -> tuple[float, ...]:
    """Return the size of a pixel along Y and X, from the sky coordinates or its own card."""

    def number(key: str, default: float = 0.0) -> float:
        return float(x) if isinstance(x := header.get(key), int | float) else default

    def entry(i: int, j: int) -> float:
        if any(f"CD{k}_{k}" in header or f"CD{k}_{3 - k}" in header for k in (1, 2)):
            return number(f"CD{i}_{j}")
        return number(f"CDELT{i}") * number(f"PC{i}_{j}", i == j)

    on_sky = re.match("RA-|DEC-|.LON|.LAT", str(header.get("CTYPE1")))
    unit = ARCSECONDS.get(str(header.get("CUNIT1", "deg" if on_sky else "")).strip().lower(), 0.0)
    sizes = [unit * math.hypot(entry(1, j), entry(2, j)) for j in (2, 1)]
    if not all(sizes):
        sizes = [max(map(number, ("PIXELSCL", "PIXSCALE", "PIXSCAL1", "SECPIX")))] * 2
    return tuple(sizes) if min(sizes) > 0 else ()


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


@contextmanager
def _create(path: Path, drafts: Sequence[Draft]) -> Iterator[list[np.ndarray]]:
    fits = import_extra("astropy.io.fits", "fits", "a FITS file")
    stores = [np.empty(picture.pixels.shape, dtype) for picture, dtype in drafts]
    yield stores
    with ExitStack() as stack:
        _write(fits, stack, path, drafts, stores)


def _write(
    fits: Any, stack: ExitStack, path: Path, drafts: Sequence[Draft], stores: Sequence[np.ndarray]
) -> None:
    source, checksum = drafts[0].picture.native.get("fits"), False
    units = [fits.ImageHDU() if i else fits.PrimaryHDU() for i in range(len(drafts))]
    if source:  # What is only copied is neither unpacked nor scaled, and so keeps every bit.
        as_stored = {"disable_image_compression": True, "do_not_scale_image_data": True}
        with notices.silenced():
            units = list(
                stack.enter_context(fits.open(source.filename(), memmap=False, **as_stored))
            )
        for unit in units:
            _mend(unit.header)
    for n, ((picture, _), pixels) in enumerate(zip(drafts, stores, strict=True)):
        index = picture.number if source else n
        header = fits.Header((source or units)[index].header.cards, copy=True)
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
        if picture.beam:
            header.update(_beam_cards(header, picture.beam))
            if "/BEAM" in str(header.get("BUNIT", "")).upper():
                notices.warn(
                    f"the values stay in {header['BUNIT']} of the input's beam, but BMAJ and BMIN "
                    "now state the restoring beam; take fluxes with the input's beam"
                )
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


def _beam_cards(header: Any, fwhm: Sequence[float]) -> dict[str, tuple[float, str]]:
    """Return a beam with `fwhm` along X and Y as AIPS states one: in degrees, east of north."""
    WCS = import_extra("astropy.wcs", "fits", "a FITS file").WCS
    matrix, unit = np.eye(2), "pixel"
    with notices.silenced(), suppress(ValueError, KeyError, MemoryError, AttributeError):
        if (sky := WCS(header, naxis=2, fix=False)).has_celestial:
            matrix, unit = sky.pixel_scale_matrix[[sky.wcs.lng, sky.wcs.lat]], "deg"
    directions, (major, minor), _ = np.linalg.svd(matrix * fwhm)
    angle = np.degrees(np.arctan2(*directions[:, 0])) % 180
    return {
        "BMAJ": (float(major), f"[{unit}] FWHM of the restoring beam"),
        "BMIN": (float(minor), f"[{unit}]"),
        "BPA": (float(angle), "[deg]"),
    }


def _mend(header: Any) -> None:
    """Put a space for each character that FITS does not allow in a header, such as a tab."""
    for card in header.cards:
        if card._image:  # Every public way to the text would raise the error that is to be avoided.
            card._image = re.sub(r"[^ -~]", " ", card._image)


FORMAT = Format(
    _read,
    _create,
    encoding=_encoding,
    several=True,
    bottom_up=True,
    keeps=Stated.HEADER | Stated.PLANES,
)
